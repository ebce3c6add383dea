"""Working correlations: which pairs of observations share a value, and how it is estimated."""

from dataclasses import dataclass, replace

import numpy as np

from swcore.arrays import Flags, Floats
from swcore.design.schedule import Schedule

_GRID = np.linspace(0, 1, 65)  # Where the decay is first sought.
_SECANTS = 5  # Steps that refine the best point of that grid.
_AT_BOUND = 1e-8  # A value this near to 0 or 1 counts as on the boundary.


@dataclass(frozen=True, eq=False)
class Correlation:
    """One free correlation α for each class of pairs, reported under `names`.

    `classes` (classes, periods, periods) marks the pairs of cells whose different people are in
    each class; the first holds the pairs within one cell. With `follows_people`, one person's
    pairs of periods are a further, last class. `adjusted` chooses the matrix-adjusted equations of
    Preisser et al. (2008) over the plain moments of Liang and Zeger (1986).
    """

    names: tuple[str, ...]
    classes: Floats
    adjusted: bool = True
    follows_people: bool = False

    def by_class(self, alpha: Floats) -> Floats:
        """The correlation (replicates, classes) at the parameters (replicates, names)."""
        return alpha

    def between(self, alpha: Floats) -> Floats:
        """The correlation (replicates, periods, periods) of two different people."""
        return np.tensordot(self.by_class(alpha)[:, : len(self.classes)], self.classes, 1)

    def estimate(self, products: Floats, pairs: Floats) -> Floats:
        """Solve Σ (∂ρ/∂α)(P − Nρ) = 0 over classes (Prentice 1988). P and N (replicates, classes)
        are weighted totals of the products of Pearson residuals, and of the pairs."""
        return products / pairs

    def identified(self, pairs: Floats) -> bool:
        """Whether `pairs` (classes,), the number in each class, can give every parameter."""
        return bool(pairs.all())

    def described(self, alpha: Floats) -> dict[str, float]:
        """One trial's parameters by name, with the IAC where it follows people."""
        found = dict(zip(self.names, alpha.tolist(), strict=True))
        if self.follows_people:
            found["iac"] = float((alpha[2] - alpha[1]) / (1 - alpha[0]))
        return found

    def on_boundary(self, alpha: Floats) -> Flags:
        return np.zeros(len(alpha), dtype=bool)


def independence(schedule: Schedule) -> Correlation:
    return Correlation((), np.ones((0, schedule.periods, schedule.periods)), adjusted=False)


def exchangeable(schedule: Schedule) -> Correlation:
    return Correlation(("alpha",), np.ones((1, schedule.periods, schedule.periods)), adjusted=False)


def nested(schedule: Schedule) -> Correlation:
    """α₀ in one period and α₁ across periods; or in one provider, division and cluster."""
    periods = schedule.periods
    levels = np.arange(periods)[None] if schedule.nesting is None else schedule.nesting[::-1]
    together = [*(levels[:, :, None] == levels[:, None, :]), np.ones((periods, periods))]
    names = tuple(f"alpha{level}" for level in range(len(together)))
    classes = np.diff(together, axis=0, prepend=0)
    if len(names) == 3 and not classes[1].any():  # Three levels: a division is one provider.
        return Correlation(names[::2], classes[::2])
    return Correlation(names, classes)


def block(schedule: Schedule) -> Correlation:
    """As `nested`, with α₂ for one person in two periods (Li et al. 2018)."""
    return replace(nested(schedule), names=("alpha0", "alpha1", "alpha2"), follows_people=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class Decay(Correlation):
    """α₀rᵈ for two people d periods apart (Li et al. 2022), with a class for each of the `lags` d.

    It is held to α₀ ≥ 0 and 0 ≤ r ≤ 1, as the mixed model is. With α₀ = 0, r is set to 1.
    """

    lags: Floats

    def by_class(self, alpha: Floats) -> Floats:
        return alpha[:, :1] * alpha[:, 1:] ** self.lags

    def identified(self, pairs: Floats) -> bool:
        return bool(pairs[0] and pairs[1:].any())

    def described(self, alpha: Floats) -> dict[str, float]:
        """With no correlation, nothing decays."""
        rate = float(alpha[1]) if alpha[0] > _AT_BOUND else np.nan
        return {"alpha0": float(alpha[0]), "decay": rate, "cac": rate}

    def on_boundary(self, alpha: Floats) -> Flags:
        return (alpha <= _AT_BOUND).any(1) | (alpha[:, 1] >= 1 - _AT_BOUND)

    def estimate(self, products: Floats, pairs: Floats) -> Floats:
        """The equations are those of least squares. With a = ΣPrᵈ and b = ΣNr²ᵈ, α₀ = a/b and r
        maximises a/√b. A grid finds the highest peak, and secants solve 2a'b = ab' beside it."""
        # In q = r^(shortest lag), no power has an infinite slope at zero.
        powers = self.lags / self.lags[1]

        def sums(q: Floats) -> tuple[Floats, Floats, Floats]:
            lower = q[:, None] ** np.maximum(powers - 1, 0)
            values, slopes = np.where(powers > 0, lower * q[:, None], 1), lower * powers
            a, b = np.vecdot(products, values), np.vecdot(pairs, values**2)
            return a, b, np.vecdot(slopes, products * b[:, None] - pairs * values * a[:, None])

        table = _GRID ** powers[:, None]
        heights = (products[:, None] @ table / np.sqrt(pairs[:, None] @ table**2))[:, 0]
        best = np.nan_to_num(heights, nan=-np.inf).argmax(1)
        last, before = _GRID[best], sums(_GRID[best])[2]
        q = _GRID[np.clip(best + np.where(before > 0, 1, -1), 0, len(_GRID) - 1)]
        low, high = np.minimum(last, q), np.maximum(last, q)
        for _ in range(_SECANTS):
            slope = sums(q)[2]
            move = slope * (q - last) / np.where(slope == before, np.inf, slope - before)
            last, before, q = q, slope, np.clip(q - move, low, high)
        a, b, _ = sums(q)
        return np.column_stack([np.maximum(a / b, 0), np.where(a > 0, q ** (1 / self.lags[1]), 1)])


def decay(schedule: Schedule) -> Correlation:
    apart = np.abs(schedule.times[:, None] - schedule.times).round(9)
    lags = np.unique(apart) if schedule.periods > 1 else np.array([0.0, 1.0])
    return Decay(("alpha0", "decay"), (lags[:, None, None] == apart).astype(float), lags=lags)
