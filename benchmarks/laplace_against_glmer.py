"""Laplace fits of awkward simulated trials, beside lme4's `glmer` with its default settings.

`glmer` stops its inner search early, so the likelihoods that the two programs report are not
comparable. Both sets of estimates are therefore scored by one dense computation. R's results are
kept in the temporary folder, under a digest of the trials and the R program.

    python benchmarks/laplace_against_glmer.py [trials of each kind] [seed]
"""

import hashlib
import subprocess
import sys
import tempfile
from pathlib import Path

from peers import heading, row

# isort: split
import numpy as np
import pandas as pd
from scipy import optimize, special

from swcore.correlation.structures import WORKING_MODELS
from swcore.design.mean_model import build_mean_model
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.families import FAMILIES
from swcore.fitting.glmm.laplace import fit_laplace
from swcore.scenario.model import AnalysisSpec

SAME_LOGLIK = 1e-6

# Choices of clusters, periods, people a cell, intercept and cluster SD, by family.
KINDS = {
    "Pairs": {
        "binomial": ((20, 60, 200), (1, 1, 2), (2,), (-2, -1, 0), (0.5, 2, 3, 5)),
        "poisson": ((20, 60), (1, 2), (2,), (-2, 0), (0.5, 2)),
    },
    "Rare events": {
        "binomial": ((6, 12, 24), (1, 3, 5), (20, 100), (-5.5, -4.5), (0, 0.5, 1.5)),
        "poisson": ((6, 12, 24), (1, 3, 5), (20, 100), (-5.5, -4.5), (0, 0.5, 1.5)),
    },
    "Large counts": {
        "binomial": ((6, 12), (2, 4), (1000, 100_000), (-2, 0), (0, 0.05, 1)),
        "poisson": ((4, 8, 16), (1, 3, 5), (1, 10, 100), (5, 8, 12), (0, 0.02, 0.5, 2)),
    },
    "Large variances": {
        "binomial": ((6, 12, 24), (1, 3, 5), (5, 30), (-2, 0), (2, 4, 6)),
        "poisson": ((6, 12, 24), (1, 3, 5), (2, 10), (-2, 0, 2), (2, 3, 4)),
    },
    "Few clusters": {
        "binomial": ((3, 4, 6), (2, 3, 4), (3, 10, 50), (-1, 0), (0, 0.3, 1.5)),
        "poisson": ((3, 4, 6), (2, 3, 4), (1, 3, 20), (0, 2), (0, 0.3, 1.5)),
    },
}

GLMER = """
suppressMessages(library(lme4))
paths <- commandArgs(TRUE)
fit <- function(d) {
  binary <- d$family[1] == "binomial"
  terms <- c("treated", if (max(d$period) > 0) "factor(period)", if (any(d$x != 0)) "x",
    if (!binary) "offset(log(size))", "(1 | cluster)",
    if (d$model[1] == "NE") "(1 | cluster:period)")
  formula <- reformulate(terms, if (binary) "cbind(events, size - events)" else "events")
  clean <- TRUE
  tryCatch(withCallingHandlers({
    m <- suppressMessages(glmer(formula, d, family = d$family[1]))
    b <- fixef(m)
    values <- c(b[2], b[-2], rev(getME(m, "theta"))^2)
    data.frame(trial = d$trial[1], se = sqrt(vcov(m)[2, 2]), clean = clean,
      values = paste(sprintf("%.17g", values), collapse = " "))
  }, warning = function(w) {
    clean <<- FALSE
    invokeRestart("muffleWarning")
  }), error = function(e) data.frame(trial = d$trial[1], se = NA, clean = FALSE, values = NA))
}
trials <- read.csv(paths[1])
write.csv(do.call(rbind, lapply(split(trials, trials$trial), fit)), paths[2], row.names = FALSE)
"""


def design_of(trial: pd.DataFrame) -> np.ndarray:
    periods = np.eye(trial["period"].max() + 1)[trial["period"], 1:]
    covariates = [trial["x"]] if trial["x"].any() else []
    return np.column_stack([trial["treated"], np.ones(len(trial)), periods, *covariates])


def separated(trial: pd.DataFrame) -> bool:
    """Whether some direction of the coefficients raises the likelihood for ever."""
    design = design_of(trial)
    full = (trial["events"] == trial["size"]) & (trial["family"] == "binomial")
    side = (1.0 * full - (trial["events"] == 0)).to_numpy()
    signed, inside = side[:, None] * design, design[side == 0]
    zeros = np.zeros(len(design))
    best = optimize.linprog(-signed.sum(0), -signed, zeros, inside, zeros[side == 0], (-1, 1))
    return bool(best.fun < -1e-7)


def draw(kind: str, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each unit: a cell, or half of one where there is a covariate `x`."""
    family = rng.choice(["binomial", "binomial", "poisson"] if kind == "Pairs" else [*KINDS[kind]])
    clusters, periods, people, intercept, sd = (rng.choice(c) for c in KINDS[kind][family])
    units = 2 if rng.random() < 0.25 else 1
    cluster, period, _ = np.indices((clusters, periods, units)).reshape(3, -1)
    treated = period > cluster % (periods - 1) if periods > 2 else (cluster + period) % 2
    size = np.ceil(people / units * np.exp(rng.choice([0, 0.7]) * rng.normal(size=len(cluster))))
    x = (units - 1) * rng.normal(size=len(cluster)).round(2)
    cell = rng.choice([0, 0.3, 1]) * sd * rng.normal(size=(clusters, periods))
    level = intercept + 0.3 * treated + 0.1 * period + 0.3 * x
    level += sd * rng.normal(size=clusters)[cluster] + cell[cluster, period]
    size = np.full(len(size), 2 // units) if kind == "Pairs" else size.astype(int)
    if family == "binomial":
        events = rng.binomial(size, special.expit(level))
    else:
        events = rng.poisson(size * np.exp(level))
    model = rng.choice(["EXCH", "NE"]) if periods > 1 else "EXCH"
    columns = {"cluster": cluster, "period": period, "treated": 1 * treated, "x": x, "size": size}
    trial = pd.DataFrame(columns).assign(events=events, family=family, model=model, kind=kind)
    return draw(kind, rng) if separated(trial) else trial


def glmer(trials: list[pd.DataFrame]) -> pd.DataFrame:
    text = pd.concat(t.assign(trial=i) for i, t in enumerate(trials)).to_csv(index=False)
    digest = hashlib.sha256((GLMER + text).encode()).hexdigest()[:16]
    cache = Path(tempfile.gettempdir()) / f"swcore-glmer-{digest}.csv"
    if not cache.exists():
        with tempfile.TemporaryDirectory() as folder:
            program, data = Path(folder, "fit.R"), Path(folder, "trials.csv")
            program.write_text(GLMER)
            data.write_text(text)
            subprocess.run(["Rscript", program, data, cache], check=True)
    return pd.read_csv(cache)


def ours(trial: pd.DataFrame) -> tuple[np.ndarray, float]:
    """The coefficients and variances, and the SE of the effect."""
    shape = (1, trial["cluster"].max() + 1, trial["period"].max() + 1, -1)
    sizes, events, treated, x = (
        trial[name].to_numpy(float).reshape(shape) for name in ("size", "events", "treated", "x")
    )
    pattern, sequence = np.unique(treated[0, ..., 0], axis=0, return_inverse=True)
    schedule = Schedule(pattern, sequence, sizes[0].sum(-1), np.arange(shape[2]) + 1.0)
    units = UnitTrials(sizes, events / sizes, np.zeros_like(sizes), (x,) if x.any() else ())
    mean = build_mean_model(schedule, AnalysisSpec(), "average")
    model, family = trial.loc[0, ["model", "family"]]
    fit = fit_laplace(units, schedule, mean, WORKING_MODELS[model], FAMILIES[family])
    return fit.values[0], float(np.sqrt(fit.effect_covariance()[0, 0, 0]))


def dense_loglik(trial: pd.DataFrame, values: np.ndarray) -> float:
    """The Laplace log-likelihood less the saturated one, from each cluster's own matrices."""
    if not np.isfinite(values).all():
        return np.nan
    design, clusters = design_of(trial), trial["cluster"].max() + 1
    coefficients, variances = np.split(values, [design.shape[1]])
    fixed, n, y = (
        np.asarray(a, np.longdouble).reshape(clusters, -1)
        for a in (design @ coefficients, trial["size"], trial["events"])
    )
    period = trial["period"].to_numpy()[: y.shape[1]]
    blocks = [np.ones((len(period), 1)), np.eye(period.max() + 1)[period]]
    z = np.hstack([np.sqrt(v) * block for v, block in zip(variances, blocks, strict=False)])
    binary = trial.loc[0, "family"] == "binomial"

    def part(seen: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return seen * np.log(mean / np.maximum(seen, 1)) + seen - mean

    u = np.zeros((clusters, z.shape[1]), np.longdouble)
    for _ in range(5000):
        odds = np.exp(fixed + u @ z.T)
        mean, rest = (n * odds / (1 + odds), n / (1 + odds)) if binary else (n * odds, n)
        curvature = ((z.T * (mean * rest / n)[:, None]) @ z + np.eye(z.shape[1])).astype(float)
        step = np.linalg.solve(curvature, ((y - mean) @ z - u).astype(float)[..., None])[..., 0]
        move = np.abs(step @ z.T).max(1, keepdims=True)
        if move.max() < 1e-11:
            data = part(y, mean) + (part(n - y, rest) if binary else 0)
            return float(data.sum() - (u**2).sum() / 2 - np.linalg.slogdet(curvature)[1].sum() / 2)
        u += step / np.maximum(1, 2 * move)
    raise ArithmeticError("The dense search for the modes did not converge.")


def simulated(each: int, seed: int) -> list[pd.DataFrame]:
    return [
        draw(kind, np.random.default_rng([seed, k, i]))
        for k, kind in enumerate(KINDS)
        for i in range(each)
    ]


def compared(trials: list[pd.DataFrame]) -> pd.DataFrame:
    records = []
    for trial, peer in zip(trials, glmer(trials).itertuples(), strict=True):
        values, se = ours(trial)
        theirs = np.array(str(peer.values).split(), float)
        records.append(
            {
                "kind": trial.loc[0, "kind"],
                "estimate": values[0],
                "se": se,
                "loglik": dense_loglik(trial, values),
                "r_estimate": theirs[0],
                "r_se": peer.se,
                "r_loglik": dense_loglik(trial, theirs),
                "r_clean": peer.clean,
            }
        )
    return pd.DataFrame(records)


def report(table: pd.DataFrame) -> None:
    lead = table["loglik"] - table["r_loglik"]
    counts = pd.DataFrame(
        {
            "Trials": True,
            "glmer stops": table["r_estimate"].isna(),
            "glmer warns": table["r_estimate"].notna() & ~table["r_clean"],
            "swcore has no estimate or SE": table["se"].isna(),
            "The same, where glmer is silent": table["se"].isna() & table["r_clean"],
            "Lower likelihood": lead < -SAME_LOGLIK,
            "Higher by over 0.01": lead > 0.01,
        }
    )
    heading("Laplace fits beside glmer", "Kind", *counts)
    for kind, rows in [*counts.groupby(table["kind"], sort=False), ("All", counts)]:
        row(kind, *rows.sum())
    silent = table[table["r_clean"]]
    gaps = {
        "Estimate, in SEs": (silent["estimate"] - silent["r_estimate"]) / silent["se"],
        "SE, relative": silent["r_se"] / silent["se"] - 1,
    }
    heading("Gaps where glmer is silent", "Quantity", "Median", "95th centile", "Largest")
    for name, gap in gaps.items():
        row(name, *(f"{size:.1e}" for size in gap.abs().quantile([0.5, 0.95, 1])))


if __name__ == "__main__":
    each, seed = [*map(int, sys.argv[1:]), *(80, 1)[len(sys.argv) - 1 :]]
    report(compared(simulated(each, seed)))
