"""The mean of values that differ both by their own errors and in truth."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from seeglab.inverse._uncertainty import CONFIDENCE, LEVEL

FEWEST = 3  # values; the prediction interval has two degrees of freedom fewer
FINEST = 1e-3  # in log σ; no fit's own error is taken to be smaller
NORMAL = stats.norm.ppf(LEVEL)
SEARCH = 64  # spreads tried before refining, since the likelihood can have two peaks


class Effects(NamedTuple):
    """The mean, its standard `error`, the true values' standard deviation, and each one's share."""

    mean: float
    error: float
    spread: float
    weight: np.ndarray


def random_effects(values: np.ndarray, variance: np.ndarray) -> Effects:
    """The spread by restricted maximum likelihood, and the error of Hartung and Knapp (2001).

    Values that happen to agree do not shrink the error below the usual one (Röver et al. 2015).
    """

    def deviance(spread: np.ndarray) -> np.ndarray:
        weight = 1 / (variance + np.asarray(spread)[..., None] ** 2)
        mean = weight @ values / weight.sum(-1)
        scatter = weight * (values - mean[..., None]) ** 2
        return (scatter - np.log(weight)).sum(-1) + np.log(weight.sum(-1))

    tried = np.linspace(0, np.ptp(values), SEARCH)
    near = tried[np.clip(deviance(tried).argmin() + np.array([-1, 1]), 0, SEARCH - 1)]
    found = optimize.minimize_scalar(deviance, bounds=near, options={"xatol": 1e-7})
    spread = float(found.x) if found.fun < deviance(tried[0]) else 0.0
    weight = 1 / (variance + spread**2)
    mean = np.average(values, weights=weight)
    scatter = weight @ (values - mean) ** 2 / (len(values) - 1)
    return Effects(mean, np.sqrt(max(scatter, 1) / weight.sum()), spread, weight / weight.sum())


def pooled_log(
    values: np.ndarray, reach: np.ndarray, allowance: np.ndarray
) -> tuple[Effects, np.ndarray, float, float]:
    """Pool values whose intervals `reach` so far each way, with an `allowance` that all may share.

    Also returns each one's own variance, half the mean's interval, and half that for a new true
    value (Higgins et al. 2009). Any part of the allowance that is not shared shows as spread.
    """
    variance = np.maximum((reach / NORMAL) ** 2 - allowance**2, FINEST**2)
    effects = random_effects(values, variance)
    errors = np.array([effects.error, np.hypot(effects.error, effects.spread)])
    halves = stats.t.ppf(LEVEL, len(values) - np.array([1, 2])) * errors
    of_mean, of_new = np.hypot(halves, NORMAL * effects.weight @ allowance)
    return effects, variance, of_mean, of_new


def outlying(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Which values the others do not predict; a sound set has one about 5 % of the time."""
    count = len(values)
    far = np.zeros(count, bool)
    for index in range(count if count > FEWEST else 0):
        rest = random_effects(np.delete(values, index), np.delete(variance, index))
        expected = np.sqrt(rest.error**2 + rest.spread**2 + variance[index])
        limit = stats.t.isf((1 - CONFIDENCE) / (2 * count), count - 2)
        far[index] = abs(values[index] - rest.mean) > limit * expected
    return far
