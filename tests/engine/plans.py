"""Small scenarios. A key given as None is left out."""

import swcore


def plan(design=(), truth=(), **more):
    sections = {
        "design": {"sequences": 3, "clusters": 6, "size": 10} | dict(design),
        "truth": {"icc": 0.1, "effect": 0.4} | dict(truth),
    }
    given = {
        name: {key: value for key, value in keys.items() if value is not None}
        for name, keys in sections.items()
    }
    return swcore.load_scenario(given | more)


PARALLEL = {"kind": "parallel", "sequences": None}
COHORT = {"sampling": "closed_cohort"}
LEVELS = {"kind": "four_level", "sequences": None, "divisions": 2, "providers": 2}
LEVELS_TRUTH = {"structure": "FOUR-LEVEL", "icc": None, "correlations": [0.1, 0.05, 0.02]}
BINARY = {"outcome": "binary", "p_control": 0.3}
