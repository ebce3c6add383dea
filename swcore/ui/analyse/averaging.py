"""What a fitted model averages, and the tests of whether that matters."""

import pandas as pd

from swcore.analysis.model_reports import ModelReport
from swcore.report.figures.weights import VIEWS, weights_figure
from swcore.report.sentences import trial_estimand
from swcore.ui import widgets


def show_averaging(model: ModelReport, link: str) -> None:
    found = dict(zip(model.table["quantity"], model.table["value"], strict=True))
    weights = trial_estimand.weights_sentence(*model.weights) if model.weights else ""
    tests = " ".join(trial_estimand.tests_in_words(found))
    widgets.finding(f"{model.fitter.name} aims at {model.estimand}. {weights} {tests}")
    if model.weights and len(model.weights[0].by_exposure) > 1:
        about = "The weights are at this model's fitted variances."
        view = widgets.choose(
            "Show by", list(VIEWS), "weights-by", about, titles=VIEWS.get, buttons=True
        )
        widgets.chart(weights_figure(*model.weights, view), "weights")
    if rows := trial_estimand.four_estimates(found, link):
        table = pd.DataFrame(rows)
        widgets.table(table, dict.fromkeys(table.select_dtypes("float"), "%.4g"))
