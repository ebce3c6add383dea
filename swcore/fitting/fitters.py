"""The estimators' titles."""

from swcore.fitting.estimators import ESTIMATORS

MODEL_TITLES = {name: estimator.title for name, estimator in ESTIMATORS.items()}
