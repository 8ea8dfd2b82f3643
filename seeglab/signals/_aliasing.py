"""Where a frequency appears once sampled."""

import numpy as np
from numpy.typing import ArrayLike


def aliased(frequency: ArrayLike, rate: float) -> np.ndarray:
    """Hz, from 0 to half the sampling `rate`: the fold of Hofmanis (2013), equation 2.36.

    >>> aliased([250, 300, 500, 550], 512).tolist()
    [250.0, 212.0, 12.0, 38.0]
    """
    return np.abs((np.asarray(frequency, float) + rate / 2) % rate - rate / 2)
