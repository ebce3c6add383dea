"""An R script that repeats the primary analysis, and the rows that it reads.

Both hold numbers and our own names only, so nothing that a user wrote can become code.
"""

from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from swcore import limits
from swcore.analysis.fits import FittedModel
from swcore.analysis.groupings import levels_of
from swcore.analysis.primary_result import Finding
from swcore.errors import UndefinedError
from swcore.fitting.estimator import RFit
from swcore.fitting.gee.fit import GeeFit
from swcore.fitting.linear.fit import MixedFit
from swcore.report.r_scripts.writer import ScriptWriter, assigned, formula

_END = """\
limits <- estimate + c(-1, 1) * qt({quantile:g}, df) * se
r <- c({natural}, 2 * pt(-abs(estimate / se), df))
swcore <- c({ours})
print(data.frame(r, swcore, row.names = c("estimate", "lower", "upper", "p")), digits = 7)"""
_EQUATIONS = """\
# Solves the estimating equations (Liang and Zeger 1986) at swcore's working correlation.
between <- matrix(c({between}), {periods})
family <- {family}("{link}")
units <- aggregate(cbind(outcome, n) ~ ., transform(trial, n = 1), sum)
X <- model.matrix({fixed}, units)
beta <- setNames(c(family$linkfun(mean(trial$outcome)), rep(0, ncol(X) - 1)), colnames(X))
for (step in 1:200) {{
  eta <- drop(X %*% beta){offset}
  mu <- family$linkinv(eta)
  parts <- lapply(split(seq_along(mu), units$cluster), function(i) {{
    R <- between[units$period[i], units$period[i], drop = FALSE]
    own <- diag(R) + (1 - diag(R)) / units$n[i]{person}
    diag(R) <- own
    sd <- sqrt(family$variance(mu[i]))
    D <- X[i, , drop = FALSE] * family$mu.eta(eta[i]) / sd
    W <- solve(R, D)
    residual <- (units$outcome[i] / units$n[i] - mu[i]) / sd
    root <- sqrt(units$n[i])
    list(information = crossprod(W, D), score = crossprod(W, residual),
      V = R * outer(root, root), D = D * root, residual = residual * root)
  }})
  information <- Reduce(`+`, lapply(parts, `[[`, "information"))
  move <- drop(solve(information, Reduce(`+`, lapply(parts, `[[`, "score"))))
  beta <- beta + move / max(1, abs(move) * (family$link != "identity"))
  if (max(abs(move)) < 1e-10) break
}}
fit <- list(coefficients = beta)"""
_SANDWICHES = {
    se: f"tcrossprod(sapply(parts, function(p) solve({bread}, p$score)))"
    for se, bread in (("CR0", "information"), ("CR3", "information * (1 + 1e-11) - p$information"))
} | {
    "CR2": """tcrossprod(sapply(parts, function(p) {
  U <- chol(p$V)
  left <- eigen(U %*% (p$V - p$D %*% solve(information, t(p$D))) %*% t(U), symmetric = TRUE)
  power <- ifelse(left$values > 1e-12 * max(p$V)^2, 1 / sqrt(abs(left$values)), 0)
  A <- t(U) %*% left$vectors %*% (power * t(left$vectors)) %*% U
  solve(information, crossprod(solve(p$V, p$D), A %*% p$residual))
}))"""
}
_DF = {
    "normal": "Inf",
    "clusters-2": "nlevels(trial$cluster) - 2",
    "BM": "clubSandwich::linear_contrast(fit, covariance, t(contrast))$df",
    "KR": "pbkrtest::Lb_ddf(contrast, vcov(fit), pbkrtest::vcovAdj(fit))",
}


class Script(NamedTuple):
    """`notes` say what the columns are, and where R's analysis is not quite the same."""

    code: str
    rows: pd.DataFrame
    notes: list[str]


def _people(model: FittedModel) -> tuple[np.ndarray, np.ndarray]:
    """Each person's row and outcome. A total or mean becomes people with the same statistics."""
    observed = model.used.trial.observed
    if observed.weights_only:
        raise UndefinedError("The script needs people, and these means have no SD.")
    if observed.size is None:
        return np.arange(len(observed.cell)), observed.mean
    if observed.size.sum() > limits.DRAWN_ROWS or (observed.size % 1).any():
        raise UndefinedError("These totals cannot be written out as a row for each person.")
    sizes = observed.size.astype(int)
    row = np.repeat(np.arange(len(sizes)), sizes)
    rank, size = np.arange(len(row)) - (np.cumsum(sizes) - sizes)[row], sizes[row]
    if not model.fitter.family.linear:
        each, extra = np.divmod(np.rint(observed.mean * sizes)[row], size)
        return row, each + (rank < extra)
    squares = 0 if observed.squares is None else observed.squares[row]
    step = np.sqrt(12 * squares / np.maximum(size**3.0 - size, 1))
    return row, observed.mean[row] + step * (rank - (size - 1) / 2)


def _rows(model: FittedModel) -> tuple[pd.DataFrame, list[str]]:
    """The data, and the terms of the fixed part, with the effect's first."""
    trial, mean = model.used.trial, model.fit.mean
    observed, schedule = trial.observed, trial.schedule
    row, outcome = _people(model)
    cluster, period = np.divmod(observed.cell[row], schedule.periods)
    columns = {"cluster": cluster + 1, "period": period + 1}
    if schedule.nesting is not None:
        columns |= dict(zip(("division", "provider"), schedule.nesting[:, period] + 1, strict=True))
    if model.fitter.follows_people and observed.person is not None:
        columns["person"] = cluster * (observed.person.max() + 1) + observed.person[row] + 1
    # Many strata add columns of their own, which R makes from a factor.
    width = mean.columns.shape[-1] - mean.groups
    cells, count = mean.columns[..., :width][cluster, period].T, mean.effect_terms
    plain = mean.spec.effect == "constant" and count == 1
    fixed = {f"effect{k + 1}": cells[k] for k in range(0 if plain else count)}
    columns["treated"] = schedule.treatment[cluster, period]
    terms = [*fixed] or ["treated"]
    if mean.period_effects and len(cells) > count + 1:
        columns["time"] = mean.strata[cluster, period] + 1
        terms.append("factor(time)")
    else:
        fixed |= {f"trend{k}": cells[count + k] for k in range(1, len(cells) - count)}
    fixed |= {f"x{k + 1}": values[row] for k, values in enumerate(observed.covariates)}
    terms += [name for name in fixed if name not in terms]
    for index, grouping in enumerate(trial.groupings):
        columns[f"group{index + 1}"] = levels_of(grouping, trial)[0][cluster] + 1
        terms.append(f"factor(group{index + 1})")
    if observed.time is not None:
        columns["log_time"] = np.log(observed.time[row])
        terms.append("offset(log_time)")
    frame = pd.DataFrame(columns | fixed | {"outcome": outcome})
    return frame.sort_values(["cluster", "period"], kind="stable"), terms


def _equations(model: FittedModel, fixed: str) -> RFit:
    fitter, between = model.fitter, model.fitter.correlations(model.fit)
    assert between is not None
    person = ""
    if fitter.follows_people:
        same = 'outer(units$person[i], units$person[i], "==")'
        person = f"\n    R[{same}] <- {model.parameters['alpha2']:.15g}"
    code = _EQUATIONS.format(
        between=fill(", ".join(f"{r:.15g}" for r in between.ravel()), 96, subsequent_indent="  "),
        periods=len(between),
        family=fitter.family.name,
        link=fitter.link.name,
        fixed=fixed,
        person=person,
        offset=" + units$log_time" if fitter.offset else "",
    )
    fit: Any = model.fit
    scale = fit.scale[0] if isinstance(fit, GeeFit) else fit.values[0, 0] / (1 - between[0, 0])
    return RFit(code, "coef(fit)", _SANDWICHES | {"model": f"{scale:.15g} * solve(information)"})


def _has_one_matrix(model: FittedModel) -> bool:
    """Whether the same correlations by period, and one variance, serve every cluster."""
    fit = model.fit
    if isinstance(fit, MixedFit) and model.fitter.models_mean:
        parts = fit.structure
        return not (parts.by_arm or parts.follows_people or parts.has("slope"))
    return isinstance(fit, GeeFit)


def _fit_in_r(model: FittedModel, fixed: str, se: str) -> tuple[RFit, list[str]]:
    """With lines that make `fit` in place of a call, and any note on how R's differs."""
    fitter = model.fitter
    if found := fitter.in_r(fixed, model.fit.mean):
        adjusted = {"KR": "pbkrtest::vcovAdj(fit)"} if fitter.clustered else {}
        if se in (covariances := found.covariances | adjusted):
            return assigned(found._replace(covariances=covariances)), []
    if _has_one_matrix(model) and se in (*_SANDWICHES, "model"):
        return _equations(model, fixed), [
            "R's packages have no such analysis, so the script takes swcore's estimate of the "
            "working correlation, and from it computes the effect and its standard error afresh."
        ]
    lacking = f"{se} interval for {fitter.name}" if found else f"model like {fitter.name}"
    raise UndefinedError(f"lme4, clubSandwich and geepack have no {lacking}.")


def r_script(model: FittedModel, found: Finding, alpha: float) -> Script:
    """Raises `UndefinedError` where R's usual packages cannot repeat it."""
    method, fitter, mean = found.method, model.fitter, model.fit.mean
    rows, terms = _rows(model)
    in_r, notes = _fit_in_r(model, formula(terms), method.se)
    notes += [
        f"x{index + 1} is {covariate.name}."
        for index, covariate in enumerate(model.used.trial.covariates)
    ]
    if model.used.trial.observed.size is not None:
        notes.append("Each total or mean is written out as people with the same statistics.")
    computed = method.df in _DF and (method.df != "BM" or method.se == "CR2")
    computed &= in_r.call.startswith("fit <-") or method.df not in ("BM", "KR")
    df = _DF[method.df] if computed else f"{model.wald.df(method.df, method.se)[0]:.12g}"
    if not computed:
        notes.append("The degrees of freedom are swcore's, not computed again.")
    ratio = fitter.link.name != "identity"
    ours = [*(np.exp(found.numbers) if ratio else found.numbers), found.p_value]
    script = ScriptWriter("Repeats the primary analysis", "primary.R", "analysed.csv")
    script.estimate(in_r, terms, mean.contrast)
    script.standard_error(in_r.covariances[method.se])
    script.add(
        f"df <- {df}",
        _END.format(
            quantile=1 - alpha / 2,
            natural="exp(c(estimate, limits))" if ratio else "estimate, limits",
            ours=", ".join(f"{value:.9g}" for value in ours),
        ),
    )
    return Script(script.text(), rows, notes)
