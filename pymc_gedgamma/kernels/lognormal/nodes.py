"""A normal distribution of ``ln h`` as weighted points, from which `Mixtures` are built.

A far quantile of the return comes from a narrow band of ``ln h``. The wider the normal
distribution, the more Gauss-Hermite nodes it takes to put several in that band.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..._types import Array
from ..chunk import Points

# Below each variance, so many nodes give the 0.1% quantile within about 0.1%.
_VARIANCES = np.array([0.15, 0.4, 1.0, 2.5])
_SIZES = np.array([9, 13, 21, 41, 101])
_FIRSTS = np.cumsum(_SIZES) - _SIZES
_NODES, _WEIGHTS = np.concatenate([hermegauss(size) for size in _SIZES], axis=1)
_WEIGHTS /= np.sqrt(2 * np.pi)


def normal_points(means: Array, variances: Array) -> Points:
    """Return the points for some means and variances, which are over (day, draw)."""
    rules = np.searchsorted(_VARIANCES, variances.ravel())
    sizes = _SIZES[rules]
    starts = np.cumsum(sizes) - sizes
    node = np.arange(sizes.sum()) + np.repeat(_FIRSTS[rules] - starts, sizes)
    day, draw = (np.repeat(x, sizes) for x in np.indices(means.shape, np.int32))
    log_h = np.repeat(means, sizes) + np.repeat(np.sqrt(variances), sizes) * _NODES[node]
    return Points(day, draw, _WEIGHTS[node], log_h, np.broadcast_to(0.0, day.shape))
