"""From what a user knows of the noise to the matrix that makes it white."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from seeglab import _data, _names
from seeglab._errors import InputError, listed

NO_VARIANCE = 1e-9  # of the largest; below it a direction was projected out, and holds rounding
ROUNDING = 1e-5  # of a covariance's largest entry; float32 stays within it
FEWEST_SAMPLES = 10  # of a baseline; fewer leave its SD uncertain by over a quarter
EXPECTED = (
    "Expected `noise` as an SD in V, or as a DataArray along named contacts: SDs (contact), "
    "a covariance (contact, and a second dim of the same names) or a baseline (contact, time)"
)


def whitener(noise: Any, channels: list[str], monopolar: np.ndarray) -> np.ndarray:
    """`(rank, channel)`: blind to the monopolar channels' reference, and leaves noise of SD 1."""
    spread = _spread(noise, channels)
    if spread.ndim == 1:
        return _without(monopolar / spread) / spread
    basis = _without(monopolar.astype(float))
    variances, directions = np.linalg.eigh(basis @ spread @ basis.T)
    some = variances > NO_VARIANCE * variances.max(initial=0)
    if not some.any() or variances.min() < -ROUNDING * variances.max():
        raise InputError("The noise covariance has negative variances, or none above zero.")
    some &= variances > -10 * variances.min()  # what is negative shows the size of the rounding
    return np.asarray((directions[:, some] / np.sqrt(variances[some])).T @ basis)


def estimation_cost(noise: Any, channels: list[str]) -> float:
    """The factor on a fit's variance for weights that come from a baseline of finite length."""
    if not isinstance(noise, xr.DataArray) or noise.sizes.get("time", 0) < FEWEST_SAMPLES:
        return 1.0
    values = noise.transpose("contact", ...).values.reshape(noise.sizes["contact"], -1)
    values = values[_rows(channels, noise["contact"].values)].astype(float)
    values = values[:, ~np.isnan(values).all(axis=0)]
    scores = (values - values.mean(axis=1, keepdims=True)) / values.std(axis=1, keepdims=True)
    return 1 + min(len(channels) / _independent(scores), 1.0)


def _without(direction: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span all but one direction, by Householder's reflection."""
    if not direction.any():
        return np.eye(len(direction))
    normal = direction / np.linalg.norm(direction)
    normal[0] += 1
    return np.asarray(np.eye(len(normal)) - np.outer(normal, normal) / normal[0])[1:]


def _spread(noise: Any, channels: list[str]) -> np.ndarray:
    """Each channel's SD, or their covariance."""
    if noise is None:
        return np.ones(len(channels))
    if isinstance(noise, Mapping) and not isinstance(noise, xr.Dataset):
        noise = xr.DataArray(list(noise.values()), {"contact": list(noise)}, ["contact"])
    if isinstance(noise, xr.DataArray):
        noise = _data.one_patient(noise)
        noise = noise.squeeze([d for d, n in noise.sizes.items() if n == 1 and d != "contact"])
    if isinstance(noise, xr.DataArray | np.ndarray) and noise.ndim == 0:
        noise = float(noise)
    if isinstance(noise, Real) and not isinstance(noise, bool):
        if not 0 < float(noise) < np.inf:
            raise InputError(f"The noise level is {noise}; expected an SD in V above zero.")
        return np.full(len(channels), float(noise))
    named = isinstance(noise, xr.DataArray) and "contact" in noise.indexes
    if not named or noise.ndim > 2 or noise.dtype.kind not in "fiu":
        raise InputError(f"{EXPECTED}.")
    noise = noise.transpose("contact", ...)
    values = noise.values.astype(float)[_rows(channels, noise["contact"].values)]
    if noise.ndim == 1:
        return _positive(values, channels)
    if noise.dims[1] == "time":
        return _covariance(values[:, ~np.isnan(values).all(axis=0)], channels)
    if noise.dims[1] in noise.coords and noise[noise.dims[1]].dtype.kind in "OUT":
        values = values[:, _rows(channels, noise[noise.dims[1]].values)]
    elif noise.shape[0] == noise.shape[1]:
        values = values[:, _rows(channels, noise["contact"].values)]
    else:
        raise InputError(f"{EXPECTED}; this one is {noise.dims}.")
    _positive(np.diag(values), channels)
    if not abs(values - values.T).max() <= ROUNDING * values.max():
        raise InputError("The noise covariance is not symmetric, or not finite.")
    return np.asarray(values)


def _covariance(baseline: np.ndarray, channels: list[str]) -> np.ndarray:
    """With correlations shrunk towards none, as far as chance explains them (Schäfer 2005)."""
    count = baseline.shape[1]
    if count < FEWEST_SAMPLES:
        raise InputError(f"The baseline has {count} samples; expected {FEWEST_SAMPLES} or more.")
    sd = _positive(baseline.std(axis=1, ddof=1) * (np.ptp(baseline, axis=1) > 0), channels)
    scores = (baseline - baseline.mean(axis=1, keepdims=True)) / sd[:, None]
    correlation = scores @ scores.T / (count - 1)
    off = correlation[~np.eye(len(sd), dtype=bool)] ** 2
    chance = (1 + off).sum() / _independent(scores)
    share = chance / max(off.sum(), chance, np.finfo(float).tiny)
    return np.asarray(((1 - share) * correlation + share * np.eye(len(sd))) * np.outer(sd, sd))


def _independent(scores: np.ndarray) -> float:
    """How many samples `(channel, time)` are worth, by Bartlett's formula: fewer, if smooth."""
    power = (abs(np.fft.rfft(scores)) ** 2).mean(axis=0)
    return float(scores.shape[1] * power.mean() ** 2 / (power**2).mean())


def _positive(values: np.ndarray, channels: list[str]) -> np.ndarray:
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        raise InputError(
            f"The noise of {listed(np.array(channels)[bad])} is not a number above zero; "
            "give one, or leave these channels out of the data."
        )
    return values


def _rows(channels: list[str], names: Iterable[object]) -> list[int]:
    place = {str(name): row for row, name in enumerate(names)}
    if set(channels) <= set(place):
        return [place[name] for name in channels]
    place = {_spelt(name): row for name, row in place.items()}
    found = _names.match(map(_spelt, channels), place)
    if lost := [name for name in channels if _spelt(name) not in found]:
        raise InputError(f"`noise` says nothing of {listed(lost)}.")
    return [place[found[_spelt(name)]] for name in channels]


def _spelt(name: str) -> str:
    return "-".join(map(_names.canonical, _names.canonical(name).split("-")))
