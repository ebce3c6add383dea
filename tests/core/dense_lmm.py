"""Linear mixed models with one explicit covariance matrix for the whole trial."""

import numpy as np
from numpy.linalg import inv
from scipy import linalg, optimize

from .dense_trials import same

_BASES = {
    "OLS": "",
    "EXCH": "cluster",
    "NE": "cluster cluster_period",
    "DTD": "decaying decay",
    "DTD2": "decaying decay cluster_period",
    "RC": "cluster slope slope_tie",
    "COHORT": "cluster person",
    "BLOCK": "cluster cluster_period person",
    "COHORT-DTD": "decaying decay person",
    "PD": "decaying decay",
    "BLENDED-DECAY": "decaying decay person_decay",
    "FOUR-LEVEL": "cluster division provider",
}
_SIGNED = ("decay", "person_decay", "slope_tie", "treatment_tie")
_TYPICAL = {"residual": 1, "slope": 0.3, "decay": 0.6, "person_decay": 0.4}


class DenseModel:
    """A `tie` is a correlation between random effects, as a share of the largest possible."""

    def __init__(self, name, trial):
        self.base = name.removesuffix("-RIC").removesuffix("-RI")
        extra = {"": [], "-RI": ["treatment"], "-RIC": ["treatment", "treatment_tie"]}
        self.names = ["residual", *_BASES[self.base].split(), *extra[name[len(self.base) :]]]
        self.n, self.pairs = len(trial), np.nonzero(same(trial, "cluster"))
        self.one, self.other = ({c: trial[c].to_numpy()[i] for c in trial} for i in self.pairs)
        self.periods = np.unique(trial.get("period", [1]))
        self.typical = np.array([_TYPICAL.get(name, 0.5) for name in self.names])
        self.bounds = np.array([(-1, 1) if n in _SIGNED else (0, np.inf) for n in self.names])

    def largest_correlation(self, decay):
        if decay is None or abs(decay - 1) < 1e-9:
            return 1.0
        matrix = decay ** np.abs(self.periods[:, None] - self.periods)
        return inv(matrix).sum() ** -0.5

    def covariance(self, values):
        v, a, b = dict(zip(self.names, values, strict=True)), self.one, self.other
        lag = np.abs(a["period"] - b["period"]) if "period" in a else 0
        lasting = v.get("cluster", v.get("decaying", 0))
        total = lasting * v.get("decay", 1.0) ** lag + v.get("cluster_period", 0) * (lag == 0)
        if self.base in ("PD", "BLENDED-DECAY"):
            rate = v.get("person_decay", v["decay"])
            total = total + v["residual"] * (a["person"] == b["person"]) * rate**lag
        else:
            total = total + v["residual"] * (self.pairs[0] == self.pairs[1])
        for level in {"person", "division", "provider"} & v.keys():
            total = total + v[level] * (a[level] == b[level])
        for term, column in (("slope", "period"), ("treatment", "treated")):
            if term in v:
                total = total + v[term] * a[column] * b[column]
            if f"{term}_tie" in v:
                correlation = v[f"{term}_tie"] * self.largest_correlation(v.get("decay"))
                total = total + correlation * np.sqrt(lasting * v[term]) * (a[column] + b[column])
        matrix = np.zeros((self.n, self.n))
        matrix[self.pairs] = total
        return matrix

    def draw(self, rng):
        return np.linalg.cholesky(self.covariance(self.typical)) @ rng.normal(size=self.n)

    def reml(self, values, X, y):
        root = linalg.cholesky(self.covariance(values), lower=True, check_finite=False)
        white = linalg.solve_triangular(root, np.column_stack([X, y]), lower=True)
        *fixed, residual = np.abs(np.diag(np.linalg.qr(white, mode="r")))
        constant = (len(y) - X.shape[1]) * np.log(2 * np.pi)
        return -np.log(np.diag(root)).sum() - np.log(fixed).sum() - (residual**2 + constant) / 2

    def maximise(self, X, y):
        bounds = np.where(self.bounds[:, :1] < 0, [-0.99, 1], [1e-9, 50])
        bounds[0, 0] = 0.05
        for index, name in enumerate(self.names):
            if name == "person_decay" or (name, self.base) == ("decay", "PD"):
                bounds[index, 1] = 0.99
        return optimize.minimize(
            lambda values: -self.reml(values, X, y),
            self.typical,
            method="SLSQP",
            bounds=bounds,
            options={"ftol": 1e-9},
        )

    def slopes(self, values):
        """∂V by each parameter, by central differences."""
        steps = 1e-6 * np.eye(len(values))
        return [(self.covariance(values + h) - self.covariance(values - h)) / 2e-6 for h in steps]

    def kenward_roger(self, values, X, c):
        """Kenward and Roger (1997): the adjusted SE, and the df of one contrast."""
        W, slopes = inv(self.covariance(values)), self.slopes(values)
        phi = inv(X.T @ W @ X)
        projected = [(W - W @ X @ phi @ X.T @ W) @ slope for slope in slopes]
        w = inv([[(a * b.T).sum() / 2 for a in projected] for b in projected])
        pushed = [slope @ W @ X for slope in slopes]
        P = [-X.T @ W @ each for each in pushed]
        bias = sum(
            w[i, j] * (pushed[i].T @ W @ pushed[j] - P[i] @ phi @ P[j])
            for i, j in np.ndindex(w.shape)
        )
        gradient = np.array([c @ phi @ each @ phi @ c for each in P])
        return {
            "se_KR": np.sqrt(c @ (phi + 2 * phi @ bias @ phi) @ c),
            "df_KR": 2 * (c @ phi @ c) ** 2 / (gradient @ w @ gradient),
        }

    def satterthwaite(self, values, X, y, c):
        """Kuznetsova et al. (2017): a numerical Hessian over the parameters inside their range."""
        room = np.abs(self.bounds - values[:, None]).min(1)
        steps = np.diag(np.minimum(1e-3, room / 50))[room > 1e-5]

        def variance(at):
            return c @ inv(X.T @ np.linalg.solve(self.covariance(at), X)) @ c

        gradient = np.array([variance(values + h) - variance(values - h) for h in steps]) / 2
        fine, coarse = (
            second_differences(lambda at: self.reml(at, X, y), values, k * steps) for k in (1, 2)
        )
        hessian = (16 * fine - coarse) / 12  # Richardson's extrapolation.
        return 2 * variance(values) ** 2 / (gradient @ inv(-hessian) @ gradient)


def second_differences(function, at, steps):
    """The Hessian, in units of the rows of `steps`."""
    hessian = np.empty((len(steps), len(steps)))
    for i, j in zip(*np.triu_indices(len(steps)), strict=True):
        along, across = steps[i] + steps[j], steps[i] - steps[j]
        ends = [function(at + move) for move in (along, -along, across, -across)]
        hessian[i, j] = hessian[j, i] = (ends[0] + ends[1] - ends[2] - ends[3]) / 4
    return hessian
