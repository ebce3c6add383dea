"""The Laplace likelihood and its sandwiches, with one row and one random effect an observation."""

import numpy as np
from numpy.linalg import inv
from scipy import linalg, special

from .dense_lmm import DenseModel, second_differences
from .dense_sandwich import Sandwich, power
from .dense_trials import same


class DenseLaplace:
    """Parameters are the coefficients, then those of `DenseModel` without its residual."""

    def __init__(self, trial, X, model, family):
        self.X, self.y, self.binary = X, trial.outcome.to_numpy(), family == "binomial"
        self.trial, self.model = trial, DenseModel(model, trial)
        self.cluster = trial.cluster.to_numpy()
        self.rows = [np.flatnonzero(self.cluster == name) for name in np.unique(self.cluster)]

    def modes(self, values):
        """For each cluster: the covariance S of its effects, S⁻¹ times their modes, μ and w."""
        beta, variances = np.split(values, [self.X.shape[1]])
        whole = self.model.covariance([0, *variances])
        for rows in self.rows:
            S, a = whole[np.ix_(rows, rows)], np.zeros(len(rows))
            for _ in range(50):
                mean = (special.expit if self.binary else np.exp)(self.X[rows] @ beta + S @ a)
                w = mean * (1 - mean) if self.binary else mean
                step = np.linalg.solve(np.eye(len(a)) + w[:, None] * S, self.y[rows] - mean - a)
                if (change := np.abs(S @ step).max()) < 1e-13:
                    break
                a = a + step / max(1, change)
            yield S, a, mean, w

    def cluster_logliks(self, values):
        found = []
        for rows, (S, a, mean, w) in zip(self.rows, self.modes(values), strict=True):
            y = self.y[rows]
            if self.binary:
                data = np.log(np.where(y, mean, 1 - mean))
            else:
                data = special.xlogy(y, mean) - mean - special.gammaln(y + 1)
            size = np.linalg.slogdet(np.eye(len(a)) + w[:, None] * S)[1]
            found.append(data.sum() - (a @ S @ a + size) / 2)
        return np.array(found)

    def scores(self, values):
        """(parameters, clusters)."""
        steps = 1e-5 * np.eye(len(values))
        change = [
            self.cluster_logliks(values + h) - self.cluster_logliks(values - h) for h in steps
        ]
        return np.array(change) / 2e-5

    def model_error(self, values, free, c):
        steps = 3e-4 * np.eye(len(values))[free]
        hessian = second_differences(lambda v: self.cluster_logliks(v).sum(), values, steps) / 9e-8
        return np.sqrt(c @ inv(-hessian)[: len(c), : len(c)] @ c)

    def sandwiches(self, values, c):
        """The linearised model, scaled by its covariance given the cells' effects. Its residuals
        are the ones that give each cluster its exact score for the predictor of every row."""
        S, _, _, w = zip(*self.modes(values), strict=True)
        noise, shared = np.diag(1 / np.concatenate(w)), linalg.block_diag(*S)
        named = dict(zip(self.model.names[1:], values[len(c) :], strict=True))
        given = noise + (named["person"] * same(self.trial, "person") if "person" in named else 0)
        scale, V = power(given, -0.5), noise + shared
        return Sandwich(
            scale @ self.X, scale @ V @ scale, scale @ V @ self._by_row(values), self.cluster
        ).inference(c)

    def _by_row(self, values):
        """∂ℓ/∂η, by moving one row of every cluster at once."""
        place = self.trial.groupby("cluster").cumcount().to_numpy()
        X, found = self.X, np.zeros(len(place))
        for k in range(place.max() + 1):
            self.X = np.column_stack([place == k, X])
            up, down = (self.cluster_logliks(np.append(h, values)) for h in (1e-5, -1e-5))
            found[place == k] = ((up - down) / 2e-5)[self.cluster[place == k]]
        self.X = X
        return found
