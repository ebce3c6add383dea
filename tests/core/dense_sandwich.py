"""Every sandwich and its df from individual-level matrices, as the papers define them.

The dense_* modules import nothing from swcore.
"""

import numpy as np
from numpy.linalg import inv
from scipy import linalg, stats


def power(matrix, exponent):
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * values**exponent) @ vectors.T


class Sandwich:
    """`design` is X (or D in a GEE), and `covariance` the whole trial's V."""

    def __init__(self, design, covariance, residuals, cluster):
        self.X, self.V, self.r = design, covariance, residuals
        self.rows = [np.flatnonzero(cluster == name) for name in np.unique(cluster)]
        self.W = inv(covariance)
        self.B = inv(design.T @ self.W @ design)
        self.residual_maker = np.eye(len(design)) - design @ self.B @ design.T @ self.W

    def maps(self, kind):
        """For each cluster, the matrix that turns its residuals into its influence."""
        for rows in self.rows:
            block = np.ix_(rows, rows)
            X, V, W, rest = self.X[rows], self.V[block], self.W[block], self.residual_maker[block]
            adjust, factors = np.eye(len(rows)), np.eye(len(self.B))
            if kind == "CR2":
                upper = linalg.cholesky(V)
                adjust = upper.T @ power(upper @ rest @ V @ upper.T, -0.5) @ upper
            elif kind == "CR3":
                adjust = inv(rest)
            elif kind == "KC":
                half = power(V, 0.5)
                adjust = half @ power(inv(half) @ rest @ half, -0.5) @ inv(half)
            elif kind == "FG":
                factors = np.diag((1 - np.minimum(0.75, np.diag(X.T @ W @ X @ self.B))) ** -0.5)
            yield self.B @ factors @ X.T @ W @ adjust

    def influences(self, kind):
        pairs = zip(self.maps(kind), self.rows, strict=True)
        return np.array([weights @ self.r[rows] for weights, rows in pairs])

    def robust(self, kind):
        influences = self.influences(kind)
        return influences.T @ influences

    def inference(self, c):
        (n, p), clusters = self.X.shape, len(self.rows)
        v = {kind: c @ self.robust(kind) @ c for kind in ("CR0", "CR2", "CR3", "KC", "FG")}
        stata = clusters / (clusters - 1) * (n - 1) / (n - p)
        v["CR1"], v["CR1S"] = v["CR0"] * clusters / (clusters - 1), v["CR0"] * stata
        v["KC_approx"] = (self.influences("CR0") @ c) @ (self.influences("CR3") @ c)
        v["AVG"] = ((np.sqrt(v["KC"]) + np.sqrt(v["CR3"])) / 2) ** 2
        v["CR1P"] = v["MW"] = v["MBN"] = np.nan
        if clusters > p:
            v["CR1P"] = v["MW"] = v["CR0"] * clusters / (clusters - p)
            xi = max(1, stata * np.trace(inv(self.B) @ self.robust("CR0")) / p)
            v["MBN"] = v["CR1S"] + min(0.5, p / (clusters - p)) * xi * (c @ self.B @ c)
        squares = (self.influences("CR0") @ c) ** 2
        return (
            {f"se_{kind}": np.sqrt(value) for kind, value in v.items()}
            | {f"df_BM_{kind}": self.bell_mccaffrey(kind, c) for kind in ("CR0", "CR2", "CR3")}
            | {"df_PW": 2 * squares.sum() ** 2 / (clusters * squares.var(ddof=1))}
            | {"df_FG": self.fay_graubard(c)}
        )

    def forms(self, kind, contrasts):
        """(clusters, tests, n): each cluster's influence as a linear form in all the outcomes."""
        pairs = zip(self.maps(kind), self.rows, strict=True)
        return np.array([contrasts @ m @ self.residual_maker[rows] for m, rows in pairs])

    def bell_mccaffrey(self, kind, c):
        forms = self.forms(kind, c[None])[:, 0]
        gram = forms @ self.V @ forms.T
        return np.trace(gram) ** 2 / (gram**2).sum()

    def hotelling_p(self, contrasts, coefficients):
        """Pustejovsky and Tipton (2018), the approximate Hotelling test with CR2."""
        q = len(contrasts)
        forms = power(contrasts @ self.B @ contrasts.T, -0.5) @ self.forms("CR2", contrasts)
        gram = np.einsum("isn,jtn->ijst", forms @ self.V, forms)
        variance = np.einsum("ijst,ijts->", gram, gram) + np.einsum("ijss,ijtt->", gram, gram)
        eta, effects = q * (q + 1) / variance, contrasts @ coefficients
        wald = effects @ inv(contrasts @ self.robust("CR2") @ contrasts.T) @ effects
        return stats.f.sf((eta - q + 1) / (eta * q) * wald, q, eta - q + 1)

    def fay_graubard(self, c):
        """Their d5, with the stacked block matrices of the paper."""
        each = [self.X[r].T @ self.W[np.ix_(r, r)] @ self.X[r] for r in self.rows]
        total, p = sum(each), len(c)
        factors = [np.diag((1 - np.minimum(0.75, np.diag(o @ self.B))) ** -0.5) for o in each]
        shares = np.array([c @ (inv(total - own) - self.B) @ c for own in each])
        meat = total @ self.robust("FG") @ total
        psi = linalg.block_diag(*[share / shares.sum() * meat for share in shares])
        g = np.eye(p * len(each)) - np.vstack(each) @ self.B @ np.hstack([np.eye(p)] * len(each))
        m = linalg.block_diag(*[np.outer(f @ self.B @ c, f @ self.B @ c) for f in factors])
        product = psi @ g.T @ m @ g
        return max(1, np.trace(product) ** 2 / np.trace(product @ product))
