"""The elementary functions of compiled kernels, against NumPy's."""

import numpy as np

from swcore.kernels.calling import Kernel
from swcore.kernels.functions import exp, expm1, log, log1p
from swcore.kernels.routines import load, routine, store
from swcore.kernels.simd import WIDTH, block


@routine
def _each(scratch, values, results):
    x, found = block(scratch, (1,)), block(scratch, (4,))
    for first in range(0, len(values), WIDTH):
        load(x, values, first, 0)
        found[0], found[1], found[2], found[3] = exp(x[0]), expm1(x[0]), log(x[0]), log1p(x[0])
        store(results, found, first, 0)


def test_functions_agree_with_numpy():
    sizes = np.concatenate([np.geomspace(1e-300, 1e300, 999), np.geomspace(1e-3, 700, 9999)])
    values = np.concatenate([sizes, -sizes, [0, 1, -1, np.inf, np.nan]])
    results = np.empty((len(values), 1, 4))
    Kernel(__name__, "_each")(values[:, None, None], results)
    with np.errstate(all="ignore"):
        held = np.clip(values, -708, 708)
        expected = [np.exp(held), np.expm1(held), np.log(values), np.log1p(values)]
    np.testing.assert_allclose(results[:, 0].T, expected, rtol=1e-15)
