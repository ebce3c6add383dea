"""Seeded random scenarios: mostly sensible, with extreme values and slips mixed in."""

import random

from swcore.correlation.conversion import correlation_keys
from swcore.correlation.structures import STRUCTURES, WORKING_MODELS
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS
from swcore.scenario.parse import SECTIONS

GEES = ["GEE-independence", "GEE-exchangeable", "GEE-nested"]
SLIPS = [None, "", "x", -1, 0, 1, 2, 0.5, 1e12, 1e-12, 1e300, 10**400, True, [], [[]], [0], {}]
SLIPS += [float("nan"), float("inf"), [1, "a"], {"a": 1}, [{}], [{"a": 1}, 3], "1,,", [None]]
SHARES = [0, 0.01, 0.05, 0.05, 0.2, 0.2, 0.5, 0.999]
SDS = [0, 1e-9, 0.1, 0.3, 0.3, 1, 1, 30, 1e9]


def _design(r):
    kind = r.choice(["stepped_wedge"] * 4 + ["parallel", "crossover", "staircase", "custom"] * 1)
    kind = "four_level" if r.random() < 0.15 else kind
    design = {"kind": kind, "clusters": r.choice([2, 3, 4, 6, 9, 9])}
    design["size"] = r.choice([1, 2, 3, 5, 5, 12])
    if kind == "four_level":
        design |= {key: r.randint(1, 3) for key in ("divisions", "providers")}
        design |= {"randomised_level": r.randint(1, 4), "size_cv": r.choice([0, 0, 1])}
        return design | {"control_share": r.choice([0.5, 0.5, 0.3, 0.01, 0.99])}
    if kind in ("stepped_wedge", "staircase"):
        design |= {"sequences": r.randint(2, 3), "transition_periods": r.choice([0, 0, 0, 1])}
    elif kind == "custom":
        cells = ["0", "0", "0", "1", "1", "0.5", ""]
        design["pattern"] = [",".join(r.choices(cells, k=4)) for _ in range(3)]
        if r.random() < 0.5:
            del design["size"]
            design["sizes"] = [r.choices([0, 1, 4, 9], k=4) for _ in range(design["clusters"])]
    else:
        design["periods"] = r.randint(1, 3)
    if "size" in design and r.random() < 0.25:
        design["size_cv"] = r.choice([1e-9, 0.4, 2])
        design["size_distribution"] = r.choice(["gamma", "gamma", "negative_binomial"])
    design["sampling"] = r.choice(["cross_sectional"] * 2 + ["closed_cohort", "open_cohort"])
    if design["sampling"] == "open_cohort":
        design[r.choice(["churn", "attrition"])] = r.choice([0, 0.3, 0.3, 0.9, 1])
        if "attrition" in design:
            design["leavers"] = r.choice(["random", "oldest"])
            design["leaver_count"] = r.choice(["rounded", "binomial"])
    return design


def _suited(design, structures):
    if design["kind"] == "four_level":
        return ["FOUR-LEVEL"]
    cohort = design["sampling"] != "cross_sectional"
    return [
        name
        for name, structure in structures.items()
        if not structure.has("division") and (cohort or not structure.follows_people)
    ]


def _truth(r, design):
    outcome = r.choice(["continuous", "continuous", "binary", "count"])
    truth = {"outcome": outcome, "structure": r.choice(_suited(design, STRUCTURES))}
    for key in correlation_keys(STRUCTURES[truth["structure"]], as_sd=r.random() < 0.35):
        if key == "correlations":
            truth[key] = sorted(r.choices([*SHARES, -0.02], k=3), reverse=r.random() < 0.9)
        elif key == "lag_correlations":
            truth[key] = [r.choice([0.5, -0.1, 1])] * 6
        elif key == "period_matrix":
            truth[key] = [[0.5 ** abs(i - j) for i in range(4)] for j in range(4)]
        elif key.endswith("_correlation"):
            truth[key] = r.choice([-1, -0.3, 0, 0.3, 1])
        elif key == "icc_treated":
            truth[key] = max(truth["icc"], r.choice(SHARES))
        else:
            truth[key] = r.choice(SDS if key.endswith("_sd") else SHARES + [1] * (key == "cac"))
    truth["effect"] = r.choice([0, 0, 0.05, -0.4, 3] + [1e9] * (outcome == "continuous"))
    if outcome == "continuous":
        truth["residual_sd"] = r.choice([1, 1, 1, 1, 1e-12, 1e12])
        truth["distribution"] = r.choice(["normal", "normal", "skewed", "heavy_tailed"])
    else:
        key = "p_control" if outcome == "binary" else "rate_control"
        truth[key] = r.choice([1e-9, 0.02, 0.3, 0.3, 0.5, 0.999] + [40] * (outcome == "count"))
        truth["link"] = r.choice([None, None, None, "log", "identity"])
    extras = [
        {"trend": [0.02, -0.01]},
        {"season_amplitude": 0.1},
        {"across_arms": r.choice([0, 0.5])},
        {"effect_shape": "delayed", "effect_fractions": [0, 0.5]},
        {"effect_shape": "linear", "effect_slope": 0.05},
        {"effect_shape": "saturating", "effect_half_time": r.choice([1e-12, 2])},
        {"covariate": {"coefficient": r.choice([0.01, -2]), "exponent": r.choice([0.5, 1, 10])}},
        {"covariate": {"start": [5, r.choice([5, 9])], "coefficient": 0.1}},
    ]
    if design["kind"] != "four_level" and r.random() < 0.5:
        truth |= r.choice(extras)
    return truth


def _analysis(r, design, truth):
    linear = truth["outcome"] == "continuous"
    models = _suited(design, WORKING_MODELS) if linear else ["EXCH", "NE", "OLS"]
    analysis = {
        "model": r.choice(GEES if r.random() < (0.2 if linear else 0.5) else models),
        "se": r.sample(list(STANDARD_ERRORS), 4),
        "df": r.sample(list(DEGREES_OF_FREEDOM), 3),
        "time": r.choice(["categorical"] * 4 + ["none", "linear", "polynomial"]),
        "effect": r.choice(["constant"] * 6 + ["delayed", "linear", "general"]),
        "permutations": r.choice([0] * 9 + [5]),
    }
    if "covariate" in truth:
        analysis["covariate"] = r.choice(["none", "baseline", "current"])
    return analysis


def random_scenario(seed):
    r = random.Random(seed)
    design = _design(r)
    truth = _truth(r, design)
    analysis = _analysis(r, design, truth)
    data = {"replicates": 4, "seed": seed, "design": design, "truth": truth, "analysis": [analysis]}
    sections = {"": data, "design": design, "truth": truth, "analysis": analysis}
    for _ in range(r.choice([0, 0, 0, 0, 1, 3])):
        name = r.choice(list(sections))
        sections[name][r.choice([*SECTIONS[name].model_fields, "icx"])] = r.choice(SLIPS)
    return data
