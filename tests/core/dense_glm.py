"""GEE fits, one row a person."""

import numpy as np
from scipy import optimize, special

from .dense_sandwich import Sandwich
from .dense_trials import same

# Each link's function, its inverse, and the derivative of the mean as a function of the mean.
LINKS = {
    "identity": (lambda m: m, lambda p: p, np.ones_like),
    "log": (np.log, np.exp, lambda m: m),
    "logit": (special.logit, special.expit, lambda m: m * (1 - m)),
}
VARIANCES = {"gaussian": np.ones_like, "binomial": lambda m: m * (1 - m), "poisson": lambda m: m}


def pair_classes(trial, model):
    if model == "GEE-independence":
        return []
    if model == "GEE-decay":
        apart = np.abs(np.subtract.outer(*[trial.period.to_numpy()] * 2))
        others = same(trial, "cluster") & ~np.eye(len(trial), dtype=bool)
        return [others & (apart == lag) for lag in range(apart.max() + 1)]
    if model == "GEE-block":
        within, across = pair_classes(trial, "GEE-nested")
        person = same(trial, "cluster", "person")
        return [within, across & ~person, across & person]
    levels = [["provider"], ["division"]] if "provider" in trial else [["period"]]
    levels = [*levels, []] if model == "GEE-nested" else [[]]
    together = [np.eye(len(trial), dtype=bool)] + [same(trial, "cluster", *by) for by in levels]
    return [together[k + 1] & ~together[k] for k in range(len(levels))]


def fitted_decay(means, weights):
    """α₀ and r by bounded weighted least squares on each lag's mean product (Li et al. 2022)."""
    lags = np.arange(len(means))

    def level(rate):
        return max(0, (weights * means) @ rate**lags / (weights @ rate ** (2 * lags)))

    def equation(rate):
        return (weights * (means - level(rate) * rate**lags))[1:] @ (lags[1:] * rate ** lags[:-1])

    grid = np.linspace(0, 1, 201)
    signs = np.sign([equation(rate) for rate in grid])
    turns = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    roots = [optimize.brentq(equation, *grid[k : k + 2], xtol=1e-14) for k in turns]
    rate = min([1.0, 0.0, *roots], key=lambda r: weights @ (means - level(r) * r**lags) ** 2)
    return level(rate), rate


def gee(trial, X, c, model, family, link):
    """geepack's moments for one correlation; Preisser et al. (2008), symmetrised, for more."""
    y, cluster = trial.outcome.to_numpy(float), trial.cluster.to_numpy()
    forward, inverse, slope = LINKS[link]
    classes = pair_classes(trial, model)
    cell = same(trial, "cluster", "provider" if "provider" in trial else "period")
    beta = np.linalg.lstsq(X, np.full(len(y), forward(y.mean())))[0]
    alpha, several = np.zeros(len(classes)), len(classes) > 1
    for _ in range(200):
        mean = inverse(X @ beta)
        sd, D = np.sqrt(VARIANCES[family](mean)), X * slope(mean)[:, None]
        V = np.outer(sd, sd) * (np.eye(len(y)) + sum(map(np.multiply, alpha, classes)))
        fit = Sandwich(D, V, y - mean, cluster)
        e = adjusted = (y - mean) / sd
        if several:
            adjusted = np.linalg.solve(fit.residual_maker * same(trial, "cluster"), y - mean) / sd
        products = (np.outer(adjusted, e) + np.outer(e, adjusted)) / 2
        scale, weights = np.diag(products).mean(), [pairs * 1.0 for pairs in classes]
        if several and family == "binomial":
            # Where a covariate varies inside a cell, the weights use the cell's mean skewness.
            skew, scale = cell @ ((1 - 2 * mean) / sd) / cell.sum(1), 1.0
            variances = [1 + a * np.outer(skew, skew) - a**2 for a in alpha]
            weights = list(map(np.divide, classes, variances))
        updated = np.array([np.average(products, weights=w) / scale for w in weights])
        if model == "GEE-decay":
            decay = fitted_decay(updated, np.sum(weights, axis=(1, 2)))
            updated = decay[0] * decay[1] ** np.arange(len(classes))
        step = fit.B @ D.T @ fit.W @ (y - mean)
        if np.abs([*step, *(updated - alpha)]).max() < 1e-10:
            break
        beta, alpha = beta + step, updated
    else:
        raise AssertionError("The dense GEE did not converge.")
    names = [f"alpha{k}" if several else "alpha" for k in range(len(alpha))]
    if model == "GEE-decay":
        names, alpha = ["alpha0", "decay"], [decay[0], decay[1] if decay[0] else np.nan]
    found = {"estimate": c @ beta, "scale": scale, "se_model": np.sqrt(scale * c @ fit.B @ c)}
    # Only CR2 depends on the scale of the rows, and it is defined on Pearson residuals.
    working = V / np.outer(sd, sd) * (scale if family == "gaussian" else 1)
    fit = Sandwich(D / sd[:, None], working, e, cluster)
    return found | dict(zip(names, alpha, strict=True)) | fit.inference(c)
