"""The `swcore` command: its arguments and exit status."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from swcore import __version__
from swcore.errors import InputError

_COLUMNS = {
    "cluster": "the cluster",
    "period": "the period",
    "treated": "the condition",
    "outcome": "the outcome, or the events where --trials is given",
    "person": "the person, in a cohort",
    "division": "the division, in a four-level trial",
    "provider": "the provider, in a four-level trial",
    "trials": "the total that the events are out of",
    "size": "the people behind each mean",
    "sd": "the SD behind each mean",
}


def _commas(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _fractions(text: str) -> list[float]:
    return [float(part) for part in _commas(text)]


def _estimand(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _add_analyse(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="FILE", help="CSV, TSV, Excel, Stata or SAS")
    model = parser.add_argument_group("models")
    model.add_argument(
        "--model",
        dest="models",
        action="append",
        default=[],
        metavar="M",
        help="repeat for several; by default all that apply",
    )
    model.add_argument(
        "--family", help="gaussian (default), binomial (default with --trials) or poisson"
    )
    model.add_argument("--link", help="identity, log or logit")
    model.add_argument(
        "--covariate",
        dest="covariates",
        action="append",
        default=[],
        metavar="COL",
        help="adjust for this column",
    )
    model.add_argument("--time", help="categorical (default), polynomial, linear or none")
    model.add_argument("--degree", type=int, metavar="N", help="of a polynomial time trend")
    model.add_argument("--effect", help="constant (default), delayed, linear or general")
    model.add_argument(
        "--effect-fractions", type=_fractions, metavar="0,0.5", help="of a delayed effect"
    )
    model.add_argument(
        "--estimand", type=_estimand, default="average", help="average, or a time on treatment"
    )
    model.add_argument("--permutations", type=int, metavar="N", help="add a permutation test")
    model.add_argument("--seed", type=int, default=1, metavar="S", help="for the permutations")
    columns = parser.add_argument_group("columns")
    for role, meaning in _COLUMNS.items():
        columns.add_argument(f"--{role}", metavar="COL", help=meaning)
    reading = parser.add_argument_group("reading the file")
    reading.add_argument(
        "--treated-values",
        type=_commas,
        default=[],
        metavar="1,2",
        help="all other values are control",
    )
    reading.add_argument(
        "--where", action="append", default=[], metavar="COL=VALUE", help="keep only these rows"
    )
    reading.add_argument("--sheet", help="of a workbook; by default the first with a table")
    reading.add_argument(
        "--period-order",
        type=_commas,
        default=[],
        metavar="A,B,C",
        help="period labels in time order",
    )
    reading.add_argument("--dates", help="day-first or month-first, where dates could be either")
    reading.add_argument(
        "--decimal", metavar="MARK", help="'.' or ',', where numbers could be either"
    )
    reading.add_argument("--na-cluster", help="whether a cluster called NA is a name or missing")


def _add_rerun_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--replicates", type=int, metavar="N", help="by default the paper's, or fewer where slow"
    )
    parser.add_argument("--seed", type=int, default=1, metavar="S")
    parser.add_argument("--workers", type=int, metavar="N", help="processes; by default all cores")


def _add_check(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paper", metavar="PAPER", help="ouyang2024, basten2026, wang2022 or thompson2021"
    )
    parser.add_argument(
        "--table", action="append", default=[], metavar="T", help="repeat for several; default all"
    )
    _add_rerun_options(parser)
    parser.add_argument(
        "--as-reproduced",
        action="store_true",
        help="run known discrepancies as they reproduce, not as the paper describes them",
    )
    parser.add_argument(
        "--store", action="store_true", help="run the whole paper, and replace its stored run"
    )


def _add_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paper", choices=["ouyang2024"], metavar="PAPER", help="ouyang2024")
    _add_rerun_options(parser)
    parser.add_argument(
        "--without-true-model", action="store_true", help="fit EXCH and NE only, which is quicker"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="swcore", description="See what the wrong model does to a cluster randomised trial."
    )
    parser.add_argument("--version", action="version", version=f"swcore {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    dashboard = commands.add_parser("dashboard", help="serve the dashboard")
    dashboard.add_argument("--port", type=int, default=8501, metavar="N")
    dashboard.add_argument(
        "--host", default="127.0.0.1", metavar="H", help="by default this machine only"
    )
    dashboard.add_argument("--no-browser", action="store_true", help="do not open a browser")

    simulate = commands.add_parser("simulate", help="simulate a scenario file")
    simulate.add_argument("scenario", metavar="SCENARIO.toml")
    simulate.add_argument("--replicates", type=int, metavar="N", help="in place of the file's")
    simulate.add_argument("--seed", type=int, metavar="S", help="in place of the file's")
    simulate.add_argument(
        "--workers", type=int, metavar="N", help="processes; by default 1, or all cores for a sweep"
    )
    simulate.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    simulate.add_argument(
        "--output", metavar="FOLDER", help="keep finished points here, and resume from it"
    )

    power = commands.add_parser("power", help="power and sample size for a scenario file")
    power.add_argument("scenario", metavar="SCENARIO.toml")

    _add_analyse(commands.add_parser("analyse", help="fit working models to a trial's data"))
    _add_check(commands.add_parser("check", help="rerun a paper's tables, with verdicts"))
    _add_study(commands.add_parser("study", help="run a paper's whole simulation study"))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(build_parser().parse_args(arguments))
    # Threads only slow down products of small matrices; parallel work is done by processes.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    command = options.pop("command")
    try:
        module = import_module(
            "swcore.cli.dashboard" if command == "dashboard" else "swcore.cli.commands"
        )
        getattr(module, command)(**options)
        sys.stdout.flush()
    except InputError as error:
        print(*(f"error: {problem}" for problem in error.problems), sep="\n", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
