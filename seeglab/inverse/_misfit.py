"""How far a model is from the measured potentials, once the nuisances are fitted away.

Each stimulation has its own unknown reference and sign. Stimulations that share a recording and a
pulse shape share an unknown gain.
"""

from dataclasses import dataclass, replace

import numpy as np

from seeglab.forward._base import Response

MODEL_ERROR = 0.03  # of the local potential: the labels' staircase and mistakes, far from the pair
POSITION_ERROR = 0.5  # mm; what localization and registration leave
NEIGHBOURHOOD = 0.3  # in log distance from the pair; the span over which a typical size is taken
OUTLIER = 2.385  # standard deviations; gives the Cauchy loss 95 % efficiency on normal errors
MAD_TO_SD = 1.4826
LEAST_SPREAD = 0.05  # of the expected error; stops noise-free data from having outliers
LONGEST_STEP = 0.5  # in log conductivity
SETTLED = 1e-4  # in log conductivity
MOST_STEPS = 60


@dataclass(frozen=True)
class Observations:
    """Measurements `(stimulation, channel)`; whatever is unusable has zero volts and weight."""

    volts: np.ndarray
    weight: np.ndarray  # 1 / V²
    referenced: np.ndarray  # (channel,): whether it sees the unknown reference
    group: np.ndarray  # (stimulation,): the index of its gain

    def without(self, left_out: np.ndarray) -> "Observations":
        """The same with some measurements ignored."""
        return replace(self, weight=np.where(left_out, 0.0, self.weight))


@dataclass(frozen=True)
class Solution:
    """The best conductivities, and the nuisances and residuals that go with them."""

    sigma: np.ndarray  # (tissue,)
    covariance: np.ndarray  # (free, free), of log σ, were the errors independent
    scale: np.ndarray  # (stimulation,): sign times gain
    modelled: np.ndarray  # (stimulation, channel)
    trust: np.ndarray  # (stimulation, channel): 1 for a good fit, towards 0 for an outlier


def model_error(volts: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The error in V to expect of the model; NaN in `volts` marks what is unusable.

    It follows the typical size of the potential at that distance from the pair, since a contact
    on the zero line is no better known than its neighbours. A dipole's potential falls as 1/r²,
    so a shift δ changes it by 2δ/r.
    """
    error = np.full(volts.shape, np.nan)
    for row, (values, away) in enumerate(zip(volts, distance, strict=True)):
        known = np.isfinite(values)
        size, away = np.abs(values[known]), np.maximum(away[known], POSITION_ERROR)
        near = np.exp(-0.5 * (np.log(away[:, None] / away) / NEIGHBOURHOOD) ** 2)
        typical = np.sqrt(near @ size**2 / near.sum(axis=1))
        error[row, known] = typical * np.hypot(MODEL_ERROR, 2 * POSITION_ERROR / away)
    return error


def minimize(
    respond: Response, data: Observations, sigma: np.ndarray, free: list[int], bounds: np.ndarray
) -> Solution:
    """Gauss-Newton on the `free` log conductivities, reweighted for a Cauchy loss.

    The nuisances are linear, so they are projected out at each step (variable projection).
    `bounds` is `(2, free)` in S/m.
    """
    sigma, trust = sigma.copy(), np.ones_like(data.weight)
    for count in range(MOST_STEPS):
        weight = data.weight * trust
        volts, slopes = map(np.nan_to_num, respond(sigma))
        target, model = _centre(data.volts, weight, data), _centre(volts, weight, data)
        sign = np.where((weight * target * model).sum(axis=1) < 0, -1.0, 1.0)
        scale = sign * _along(model, sign[:, None] * target, weight, data.group)
        residual = target - scale[:, None] * model

        columns = []
        for tissue in free:
            slope = _centre(slopes[..., tissue], weight, data)
            slope -= _along(model, slope, weight, data.group)[:, None] * model
            columns.append((scale[:, None] * slope * np.sqrt(weight)).ravel())
        jacobian = np.column_stack(columns)
        # The ridge only keeps a tissue that the data cannot see from making this singular.
        normal = jacobian.T @ jacobian + 1e-9 * np.eye(len(free))
        gradient = jacobian.T @ (residual * np.sqrt(weight)).ravel()
        moving = ~np.where(gradient < 0, sigma[free] <= bounds[0], sigma[free] >= bounds[1])
        step = np.zeros(len(free))
        step[moving] = np.linalg.solve(normal[np.ix_(moving, moving)], gradient[moving])

        score = np.abs(residual) * np.sqrt(data.weight)
        spread = max(MAD_TO_SD * np.median(score[data.weight > 0]), LEAST_SPREAD)
        trust = 1 / (1 + (score / (OUTLIER * spread)) ** 2)
        longest = np.abs(step).max()
        if (count and longest < SETTLED) or count == MOST_STEPS - 1:
            break
        step *= LONGEST_STEP / max(longest, LONGEST_STEP)
        sigma[free] = np.clip(sigma[free] * np.exp(step), *bounds)
    return Solution(sigma, spread**2 * np.linalg.inv(normal), scale, data.volts - residual, trust)


def _centre(values: np.ndarray, weight: np.ndarray, data: Observations) -> np.ndarray:
    weight = weight * data.referenced
    mean = _divide((weight * values).sum(axis=1), weight.sum(axis=1))
    return values - mean[:, None] * data.referenced


def _along(
    model: np.ndarray, values: np.ndarray, weight: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """Per stimulation, the multiple of `model` that best gives `values` over its whole group."""
    top, bottom = (np.bincount(group, (weight * model * x).sum(axis=1)) for x in (values, model))
    return _divide(top, bottom)[group]


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
