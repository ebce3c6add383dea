"""Refuse a generalised mixed model that a design could never identify."""

import numpy as np

from swcore.arrays import Floats, diagonal, inverse, symmetric_eigen
from swcore.errors import UndefinedError
from swcore.fitting.glmm.response import Response
from swcore.fitting.identification import check_inflation
from swcore.formatting import listed


def _pair_information(response: Response) -> Floats:
    """Products of the covariance's derivatives, summed over the pairs of observations that each
    kind of cluster has. Unlike a binary outcome, a count also shows its own variance."""
    effects, eye = response.effects, np.eye(response.columns.shape[1])
    slopes = effects.shared(effects.typical[None])[1][0]
    between = effects.loadings.mT[:, None] @ slopes @ effects.loadings[:, None]
    own = (np.arange(len(effects.names)) == effects.own)[:, None, None]
    # Two people in a cell show all that more do, and one count shows as much.
    cells = response.cells(response.sizes)[0]
    cells = np.minimum(cells, 2) if response.binary else 1.0 * (cells > 0)
    pairs = cells[..., None] * (cells[:, None] - response.binary * eye)
    classes = [(pairs, between + own * eye)]
    if effects.follows_people:
        present = 1.0 * (response.sizes[0] > 0)
        same, cells = present.mT @ present, present.sum(1)
        others = cells[..., None] * cells[:, None] - same
        classes = [(others > 0, between), ((same > 0) * (1 - response.binary * eye), between + own)]
    kinds = np.eye(len(slopes))[effects.kind].T
    each = [np.einsum("kjl,kajl,kbjl->ab", np.tensordot(kinds, n, 1), s, s) for n, s in classes]
    return np.sum(each, axis=0)


def check_identified(response: Response) -> None:
    """`response` holds one trial."""
    products = response.products(response.sizes, response.columns[None], response.covariates)
    whole, sizes = diagonal(products), response.sizes
    if response.blocks:
        own = response.by_cluster(sizes), sizes.sum((2, 3)), sizes.sum((2, 3))
        products = response.blocks.eliminate(products, whole, *own).information
    check_inflation(whole * diagonal(inverse(products)))
    information = _pair_information(response)
    spread = np.sqrt(diagonal(information))
    words = np.array(response.effects.structure.parameter_words[1:])
    if (unidentified := spread * response.effects.typical < 1e-9).any():
        raise UndefinedError(
            f"This design has no pair of observations that could show {words[unidentified][0]}."
        )
    strengths, directions = symmetric_eigen(information / np.outer(spread, spread))
    if strengths[0] < 1e-10:
        confounded = words[np.abs(directions[:, 0]) > 1e-6].tolist()
        raise UndefinedError(f"This design cannot tell {listed(confounded)} apart.")
