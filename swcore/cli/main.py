"""The `swcore` command: its arguments and exit status."""

import argparse
import os
import sys
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any

from swcore.errors import InputError
from swcore.io.options import OPTIONS, commas
from swcore.version import __version__


class _Last(argparse.Action):
    """Keeps an option's last value, and records them all under `given`."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        given = vars(namespace).setdefault("given", {})
        given.setdefault(self.dest, []).append(values)
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("action", None, _Last)


def _repeats(given: dict[str, list[Any]]) -> Iterator[str]:
    for name, values in given.items():
        if any(value != values[-1] for value in values):
            listing = isinstance(values[-1], list)
            *earlier, last = (",".join(map(str, v)) if listing else str(v) for v in values)
            advice = " To give several values, separate them with commas." if listing else ""
            yield (
                f"--{name.replace('_', '-')} is repeated, and only the last counts: {last!r}, not "
                f"{' or '.join(map(repr, earlier))}.{advice}"
            )


def _fractions(text: str) -> list[float]:
    return [float(part) for part in commas(text)]


def _estimand(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _add_models(group: Any, about: str, **options: Any) -> None:
    group.add_argument(
        "--model", dest="models", action="append", metavar="M", help=about, **options
    )


def _add_run_options(parser: argparse.ArgumentParser, about_workers: str, **options: Any) -> None:
    parser.add_argument("--replicates", type=int, metavar="N", help="in place of the file's")
    parser.add_argument("--seed", type=int, metavar="S", help="in place of the file's")
    parser.add_argument("--workers", type=int, metavar="N", help=about_workers, **options)


def _add_analyse(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="FILE", help="text, Excel, R, SPSS, Stata, SAS or Parquet")
    model = parser.add_argument_group("models")
    _add_models(model, "repeat for several; by default all that apply", default=[])
    model.add_argument(
        "--primary",
        metavar="M,SE,DF",
        help="the prespecified analysis, such as NE or NE,KR; by default chosen from the design",
    )
    model.add_argument("--trust", action="store_true", help="simulate its interval's coverage")
    model.add_argument("--report", metavar="FILE", help="write a report, to .html or .zip")
    model.add_argument(
        "--family", help="gaussian (default), binomial (default with --trials) or poisson"
    )
    model.add_argument("--link", help="identity, log or logit")
    model.add_argument("--time", help="categorical (default), polynomial, linear or none")
    model.add_argument("--degree", type=int, metavar="N", help="of a polynomial time trend")
    model.add_argument(
        "--effect", help="constant (default), delayed, linear, general, spline, wash-in or calendar"
    )
    model.add_argument(
        "--wash-in-periods", type=int, metavar="N", help="of a wash-in; by default 1"
    )
    model.add_argument(
        "--anticipation-term", type=int, metavar="N", help="for N periods before the switch"
    )
    model.add_argument("--size-adjustment", help="for standardised: none (default) or log")
    model.add_argument(
        "--effect-fractions", type=_fractions, metavar="0,0.5", help="of a delayed effect"
    )
    model.add_argument(
        "--estimand",
        type=_estimand,
        default="average",
        help="average, a time on treatment, a range such as 2-4, person-average, cluster-average, "
        "period-person-average or period-cluster-average",
    )
    model.add_argument(
        "--quadrature", type=int, metavar="N", help="nodes for a logistic or Poisson EXCH model"
    )
    model.add_argument("--permutations", type=int, metavar="N", help="add a permutation test")
    model.add_argument("--seed", type=int, default=1, metavar="S", help="for the permutations")
    columns = parser.add_argument_group("columns")
    reading = parser.add_argument_group("reading the file")
    for name, option in OPTIONS.items():
        flag = f"--{option.flag or name.replace('_', '-')}"
        if option.switch:
            reading.add_argument(flag, action="store_true", help=option.help)
            continue
        (columns if option.metavar == "COL" else reading).add_argument(
            flag,
            dest=name,
            type=option.typed,
            action="append" if option.flag else _Last,
            metavar=option.metavar,
            help=option.help,
        )
    # Scripts may use these abbreviations, which later options would make ambiguous.
    parser.add_argument("--f", "--fa", dest="family", help=argparse.SUPPRESS)
    parser.add_argument("--pr", dest="provider", help=argparse.SUPPRESS)
    parser.add_argument("--w", dest="where", action="append", help=argparse.SUPPRESS)
    parser.add_argument("--pers", "--perso", dest="person", help=argparse.SUPPRESS)
    parser.add_argument("--period-", dest="period_order", type=commas, help=argparse.SUPPRESS)
    parser.add_argument("--n", dest="na_cluster", help=argparse.SUPPRESS)
    parser.add_argument("--si", "--siz", dest="size", help=argparse.SUPPRESS)
    parser.add_argument("--co", dest="covariates", action="append", help=argparse.SUPPRESS)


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


def _add_rank(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO.toml")
    parser.add_argument(
        "--rule-out",
        type=commas,
        action="extend",
        default=[],
        metavar="DOUBT",
        help="icc, correlation, varying-effect, effect-shape, calendar, trend, informative-size or "
        "non-normal; repeat for several",
    )
    _add_models(parser, "repeat for several, or all; by default the usual ones")
    parser.add_argument("--min-coverage", type=float, metavar="P", help="by default 0.93")
    parser.add_argument("--quick", action="store_true", help="stop after a first look")
    _add_run_options(parser, "processes; by default all cores")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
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
    _add_run_options(simulate, "processes; by default 1, or all cores for a sweep")
    simulate.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    simulate.add_argument(
        "--output", metavar="FOLDER", help="keep finished points here, and resume from it"
    )

    power = commands.add_parser("power", help="power and sample size for a scenario file")
    power.add_argument("scenario", metavar="SCENARIO.toml")
    power.add_argument(
        "--simulate",
        metavar="WHAT",
        help="also simulate the first analysis: power, clusters or size",
    )
    _add_run_options(power, "processes", default=1)
    power.add_argument("--report", metavar="FILE.html", help="also write the plan as one page")

    _add_rank(commands.add_parser("rank", help="find the analysis that holds under every doubt"))
    optimise = commands.add_parser("optimise", help="better and cheaper designs for a scenario")
    optimise.add_argument("scenario", metavar="SCENARIO.toml")
    optimise.add_argument(
        "--proposal", metavar="NAME", help="print this proposal as a scenario file, not the table"
    )

    _add_analyse(commands.add_parser("analyse", help="fit working models to a trial's data"))
    _add_check(commands.add_parser("check", help="rerun a paper's tables, with verdicts"))
    _add_study(commands.add_parser("study", help="run a paper's whole simulation study"))
    commands.add_parser("compile", help="compile the fast kernels now, and not on first use")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(build_parser().parse_args(arguments))
    # Threads only slow down products of small matrices; parallel work is done by processes.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    command = options.pop("command")
    for note in _repeats(options.pop("given", {})):
        print(f"note: {note}", file=sys.stderr)
    try:
        module = "dashboard" if command == "dashboard" else "commands"
        getattr(import_module(f"swcore.cli.{module}"), command)(**options)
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
