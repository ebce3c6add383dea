"""Small trials in long form, and their design matrices."""

import numpy as np
import pandas as pd


def layout(rng, sampling="cross_sectional", *, balanced=False, clusters=12, size=4):
    """A stepped wedge of four periods. Unless `balanced`, sizes differ and cells are missing."""
    rows = []
    for cluster in range(clusters):
        count = size if balanced else rng.integers(size - 2, size + 2)
        people, joined = list(range(count)), count
        for period in range(1, 5):
            if period > 1 and sampling != "closed":
                people = [p for p in people if sampling == "open" and rng.random() < 0.7]
                if sampling == "cross_sectional" and not balanced:
                    count = rng.integers(1, size + 3)
                new = count - len(people)
                people, joined = people + list(range(joined, joined + new)), joined + new
            if balanced or (cluster, period) not in ((1, 2), (5, 4), (6, 1)):
                exposure = max(period - 1 - cluster % 3, 0)
                rows += [(cluster, period, 1000 * cluster + p, exposure) for p in people]
    trial = pd.DataFrame(rows, columns=["cluster", "period", "person", "exposure"])
    # Time on treatment is counted from the first period in which a cluster is seen treated.
    first = trial.period.where(trial.exposure > 0).groupby(trial.cluster).transform("min")
    trial["exposure"] = np.where(trial.exposure > 0, trial.period - first + 1, 0).astype(int)
    person = pd.factorize(trial.person)[0]
    return trial.assign(
        treated=(trial.exposure > 0).astype(int),
        age=rng.normal(size=person.max() + 1)[person] + 0.1 * trial.period,
        score=rng.normal(size=len(trial)),
    )


def four_level_layout(rng, *, by_provider=False):
    rows = [
        (cluster, division, 3 * division + provider, (cluster + provider * by_provider) % 2)
        for cluster in range(10)
        for division in range(2 + (cluster == 3))
        for provider in range(3 - (cluster == 4))
        for _ in range(rng.integers(2, 6))
    ]
    trial = pd.DataFrame(rows, columns=["cluster", "division", "provider", "treated"])
    return trial.assign(age=rng.normal(size=len(trial)))


def design_matrix(trial, covariates=(), time="categorical", effect="constant"):
    """The columns (effect terms first) and the contrast for the average effect."""
    treated = trial.treated.to_numpy(float)
    terms, contrast = [treated], [1.0]
    if effect != "constant":
        exposure = trial.exposure.to_numpy()
        times = np.unique(exposure[exposure > 0])
        terms, contrast = {
            "delayed": ([treated - 0.5 * (exposure == 1)], [1 - 0.5 / len(times)]),
            "linear": ([treated, treated * (exposure - 1)], [1, times.mean() - 1]),
            "general": ([exposure == t for t in times], [1 / len(times)] * len(times)),
        }[effect]
    columns = [*terms, np.ones(len(trial))]
    if "period" in trial:
        period = trial.period.to_numpy()
        columns += {
            "none": [],
            "linear": [period],
            "polynomial": [period, period**2],
            "categorical": [period == j for j in np.unique(period)[1:]],
        }[time]
    design = np.column_stack(columns + [trial[name] for name in covariates]).astype(float)
    return design, np.pad(np.array(contrast, dtype=float), (0, design.shape[1] - len(contrast)))


def same(trial, *columns):
    """Which pairs of rows agree in all of `columns`."""
    codes = trial.groupby(list(columns)).ngroup().to_numpy()
    return codes[:, None] == codes
