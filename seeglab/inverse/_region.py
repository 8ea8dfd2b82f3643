"""The confidence region of a dipole's position: an ellipsoid round every place that fits."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from seeglab import _data, _geometry
from seeglab._errors import InputError
from seeglab.forward._base import _xyz

CONFIDENCE = 0.95
MODEL_ERROR = 0.01  # of the data's norm; the RDM of our numerical models against exact spheres
NEAR_ERROR = 0.04  # more, close to a contact; finite elements err by 3 % there
NEAR = 5.0  # mm, or 2.5 cells of a coarser model; beyond it that error falls with the square
BEYOND = 1.1  # times the offset of a place that fits, since the scan has gaps
INDEPENDENT = 5  # of a window's samples, at most; EEG is smooth over a spike
PROBINGS = 3
DIRECTIONS = np.array(
    [
        np.divide(step, np.linalg.norm(step))
        for step in itertools.product((-1, 0, 1), repeat=3)
        if any(step)
    ]
)


def allowance(left: float, freedom: int, variance: float | None) -> tuple[float, float]:
    """The noise's variance, and by how much the true place may fit worse than the best.

    `left` is the best sum of squares, with `freedom` degrees. This is the likelihood-ratio test:
    χ² for a known variance, F for one taken from the residual. A residual beyond the stated noise
    overrules it.
    """
    if freedom < 1:
        variance = np.inf if variance is None else variance
        return variance, variance * special.chdtri(3, 1 - CONFIDENCE)
    seen = left / freedom
    if variance is None or left > variance * special.chdtri(freedom, 1 - CONFIDENCE):
        return seen, 3 * seen * special.fdtri(3, freedom, CONFIDENCE)
    return variance, variance * special.chdtri(3, 1 - CONFIDENCE)


def shared_misfit(residual: np.ndarray, neighbour: np.ndarray) -> float:
    """The share of a residual `(channel, time)` that neighbours have in common, beyond chance.

    It is the model's, or other sources'. It does not average out over contacts as white noise does.
    """
    power = (residual**2).sum()
    common = (residual * residual[neighbour]).sum() / power if power else 0.0
    chance = 3 / np.sqrt(len(residual) * min(residual.shape[1], INDEPENDENT))
    return float(np.clip((common - chance) / max(1 - chance, chance), 0, 1))


def model_error(distance: float, cell: float) -> float:
    """The share of the data's norm by which a model errs, `distance` mm from a contact."""
    return MODEL_ERROR + NEAR_ERROR * min(1.0, max(NEAR, 2.5 * cell) / max(distance, 1.0)) ** 2


def linearized(
    curvature: np.ndarray, allowed: float, nearest: float, blur: float, most: float
) -> np.ndarray:
    """The shape in mm² of the ellipsoid in which `curvature` raises the misfit by `allowed`.

    It is widened for the bend of a valley round a contact `nearest` mm away, and for the model's
    `blur`. No place is beyond `most` mm.
    """
    values, axes = np.linalg.eigh(curvature)
    lengths = np.minimum(np.sqrt(allowed / np.maximum(values, 1e-30)), most)
    sag = min(lengths.max() ** 2 / (2 * max(nearest, 1.0)), lengths.max(), 2 * nearest)
    return np.asarray(axes * (lengths**2 + sag**2 + blur**2) @ axes.T)


def grown(
    shape: np.ndarray, offsets: np.ndarray, fits: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Semiaxes `(semiaxis, axis)` in mm, longest first, of `shape` stretched over all that fits.

    `offsets` from the centre are known to fit; `fits` tests more, just outside the ellipsoid.
    """
    for _ in range(PROBINGS):
        shape = _stretched(shape, BEYOND * offsets)
        probes = BEYOND * DIRECTIONS @ _semiaxes(shape)
        if not len(offsets := probes[fits(probes)]):
            break
    return _semiaxes(_stretched(shape, BEYOND * offsets))


def _stretched(shape: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    while len(offsets):
        squares = np.einsum("pa,pa->p", offsets @ np.linalg.inv(shape), offsets)
        if squares.max() <= 1.01:
            break
        farthest = offsets[squares.argmax()]
        shape = shape + (1 - 1 / squares.max()) * np.outer(farthest, farthest)
        offsets = offsets[squares > 1]
    return shape


def _semiaxes(shape: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(shape)
    return np.asarray(axes * np.sqrt(values)).T[::-1]


def in_region(dipole: xr.Dataset, points: Any) -> xr.DataArray:
    """Whether points lie in the 95 % region of a `fit_dipole`, as booleans.

    `points` is one position in mm, several `(n, 3)`, or a DataArray with an `axis` dim, such as
    contacts, whose other dims are kept. A position that is NaN lies in no region.
    """
    if not isinstance(dipole, xr.Dataset) or not {"position", "region"} <= set(dipole.data_vars):
        raise InputError("Expected a dipole with its region, as `fit_dipole` gives.")
    if isinstance(points, xr.DataArray) and "axis" in points.dims:
        _geometry.common_frame(dipole=dipole.attrs.get("frame"), points=points.attrs.get("frame"))
        points = _xyz(points).assign_coords(axis=_data.AXES)
    else:
        try:
            values = np.asarray(points, dtype=float)
            dims = ("point", "axis")[-values.ndim :]
            points = xr.DataArray(values, {"axis": _data.AXES}, dims)
        except (TypeError, ValueError):
            raise InputError("Expected points in mm, of shape (3,) or (n, 3).") from None
    region = dipole["region"]
    along = xr.dot(points - dipole["position"], region, dim="axis") / (region**2).sum("axis")
    inside: xr.DataArray = (along**2).sum("semiaxis", skipna=False) <= 1
    return inside.drop_attrs().rename("in_region")
