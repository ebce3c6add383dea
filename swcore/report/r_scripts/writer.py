"""The one writer of R scripts: it reads a trial, fits models, and takes each one's estimate."""

from collections.abc import Iterable, Sequence

from swcore.fitting.estimator import RFit

_OPENING = """\
# {about}, and prints R's numbers beside swcore's.
# Run it in the folder that holds {data}:  Rscript {name}
trial <- read.csv("{data}")
trial$cluster <- factor(trial$cluster)
tight <- list(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))"""


def vector(values: Iterable[float]) -> str:
    return f"c({', '.join(f'{value:.17g}' for value in values)})"


def formula(terms: Sequence[str]) -> str:
    return f"outcome ~ {' + '.join(terms)}"


def assigned(fit: RFit) -> RFit:
    """With the line that makes `fit`, in place of the bare call."""
    return fit._replace(call=f"fit <- {fit.call}")


class ScriptWriter:
    def __init__(self, about: str, name: str, data: str) -> None:
        self._lines = [_OPENING.format(about=about, name=name, data=data)]

    def add(self, *lines: str) -> None:
        self._lines += lines

    def estimate(self, fit: RFit, terms: Sequence[str], weights: Iterable[float]) -> None:
        """Lines that make `fit` and `estimate`. The first `terms` are the effect's."""
        pairs = (f"{term} = {weight:.17g}" for term, weight in zip(terms, weights, strict=False))
        self.add(
            fit.call,
            "# The estimate is a weighted sum of the effect terms.",
            f"weights <- c({', '.join(pairs)})",
            f"contrast <- replace(0 * {fit.coefficients}, names(weights), weights)",
            f"estimate <- sum(contrast * {fit.coefficients})",
        )

    def standard_error(self, covariance: str) -> None:
        """Lines that make `covariance` and `se`, for the last estimate."""
        self.add(
            f"covariance <- {covariance}",
            "se <- sqrt(drop(contrast %*% as.matrix(covariance) %*% contrast))",
        )

    def text(self) -> str:
        return "\n".join(self._lines) + "\n"
