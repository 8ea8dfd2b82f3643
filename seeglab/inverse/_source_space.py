"""Where sources may lie, with their lead field; and data joined to a model and whitened."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine

from seeglab import _data, _geometry
from seeglab._errors import InputError, TooLittleData
from seeglab.forward._base import MOST_VALUES, MOST_VOXELS, POINTS_AT_ONCE, HeadModel
from seeglab.forward._wiring import Montage
from seeglab.inverse._noise import whitener

T = TypeVar("T")

SPACING = 5.0  # mm; the usual grid of a source map
BRAIN = ("grey", "white")
COVER = ("scalp", "skull")
KEPT = 4  # grids on one model; bounds the memory


@dataclass(frozen=True)
class SourceSpace:
    """Points of a grid of cubes that lie in the brain, and their lead field."""

    points: np.ndarray  # (point, axis), mm
    lead: np.ndarray  # (channel, point, axis), V per A·m, referenced as `lead_field` does
    voxels: np.ndarray  # (point, 3), indices into `shape`
    shape: tuple[int, ...]
    affine: np.ndarray
    spacing: float
    frame: str | None

    def volume(self, values: np.ndarray, **attrs: Any) -> xr.DataArray:
        """One value per point as a volume `(i, j, k)`, NaN outside the brain."""
        data = np.full(self.shape, np.nan)
        data[tuple(self.voxels.T)] = values
        return _geometry.make_volume(data, self.affine, **attrs).assign_attrs(frame=self.frame)


@dataclass(frozen=True)
class Observed:
    """Data on the channels that a model has. `whitener @ lead` is the lead field of `white`."""

    data: xr.DataArray  # (contact[, time]) in V, as given
    montage: Montage
    whitener: np.ndarray  # (rank, channel); also removes the reference
    level: float | None  # the noise's SD in `whitener @ volts`: 1, or None where not given

    @property
    def channels(self) -> list[str]:
        """The channels' names, for `lead_field` and `source_space`."""
        return list(self.data["contact"].values.tolist())

    @property
    def volts(self) -> np.ndarray:
        """V `(channel, time)`, with the monopolar channels' mean removed."""
        volts, shared = self.data.values.reshape(len(self.data), -1).copy(), self.montage.minus < 0
        if shared.any():
            volts[shared] -= volts[shared].mean(axis=0)
        return volts

    @property
    def white(self) -> np.ndarray:
        """`(rank, time)`, with independent noise of one size; a topography has one time."""
        return np.asarray(self.whitener @ self.volts)

    def whiten(self, lead: np.ndarray) -> np.ndarray:
        """`(channel, ...)` to `(rank, ...)`."""
        return np.tensordot(self.whitener, lead, 1)


def observe(model: HeadModel, data: xr.DataArray, noise: Any = None) -> Observed:
    """Join `data` `(contact[, time])` to a model by name, reference it, and whiten it by `noise`.

    Channels that hold a NaN are left out. `noise` is an SD in V, one per contact, a covariance
    `(contact, any other dim of names)` in V², or a baseline `(contact, time)`.
    """
    if not isinstance(model, HeadModel):
        raise InputError("Expected a head model first, as `head_model` gives.")
    data = _checked(data)
    usable = np.isfinite(data.values.reshape(len(data), -1)).all(axis=1)
    if usable.sum() < 2:
        raise TooLittleData(
            f"Only {usable.sum()} of {len(data)} channels have a value at every time; "
            "a source needs at least 2, and a place for it 7."
        )
    names = data["contact"].values.astype(str)
    readers = model._montage(names[usable].tolist())
    ends = list(zip(readers.plus.tolist(), readers.minus.tolist(), strict=True))
    joined = readers.coords["contact"]
    if len(set(ends)) < len(ends):
        twice = next(name for name, end in zip(joined, ends, strict=True) if ends.count(end) > 1)
        raise InputError(f"The channel {twice} appears more than once.")
    data = data.isel(contact=usable & np.isin(names, joined)).astype(float)
    matrix = whitener(noise, joined.tolist(), readers.minus < 0)
    if not len(matrix):
        raise TooLittleData("Only one channel is a contact of the head model.")
    return Observed(data, readers, matrix, None if noise is None else 1.0)


def source_space(
    model: HeadModel,
    channels: Sequence[str] | None,
    conductivity: Any = None,
    spacing: float = SPACING,
) -> SourceSpace:
    """The brain on a grid of `spacing` mm, with the lead field of `channels`.

    The contacts' lead field is kept on the model, so other channels cost only a copy.
    """
    if not (isinstance(spacing, Real) and 0 < spacing < np.inf):
        raise InputError(f"The spacing is {spacing!r}; expected mm above zero.")
    sigma = model._sigma(conductivity)

    def build() -> tuple[Any, ...]:
        points, voxels, shape, affine = brain_grid(model, spacing)
        if 3 * len(points) * len(model.contacts) > MOST_VALUES:
            raise InputError(f"A spacing of {spacing:g} mm gives too large a lead field.")
        points.flags.writeable = voxels.flags.writeable = False
        return points, contact_lead(model, points, sigma), voxels, shape, affine

    points, lead, voxels, shape, affine = kept(model, ("grid", spacing, *sigma), build)
    lead = model._montage(channels).read(lead[None])[0]
    return SourceSpace(points, lead, voxels, shape, affine, float(spacing), model.frame)


def brain_grid(
    model: HeadModel, spacing: float
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...], np.ndarray]:
    """The centres in mm and the indices of the cubes in the brain; the grid's shape and affine."""
    shape, affine = model._body.cubes(spacing, MOST_VOXELS)
    voxels = np.argwhere(np.ones(shape, bool))
    points = apply_affine(affine, voxels)
    inside = intracranial(model, points)
    if brain := [k for k, name in enumerate(model._body.names) if name in BRAIN]:
        inside &= np.isin(model._body.at(points), brain)
    if not inside.any():
        raise InputError(f"No point of a grid of {spacing:g} mm lies in the model's brain.")
    return points[inside], voxels[inside], tuple(shape.tolist()), affine


def intracranial(model: HeadModel, points: np.ndarray) -> np.ndarray:
    """Whether points `(..., 3)` lie inside the skull, both in the labels and in the model."""
    allowed = np.array([*(name not in COVER for name in model._body.names), False])
    return np.asarray(allowed[model._body.at(points)] & model._holds(points))


def contact_lead(model: HeadModel, points: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """`lead_field` of all contacts as a plain array, for points known to be in the head."""
    parts = np.split(points, range(POINTS_AT_ONCE, len(points), POINTS_AT_ONCE))
    lead = np.concatenate([model._lead(part, sigma) for part in parts], axis=1)
    return np.asarray(lead - lead.mean(axis=0))


def kept(model: HeadModel, key: Hashable, build: Callable[[], T]) -> T:
    """What `build` gives, kept on the model with the few others that were used last."""
    store = model._grids
    store[key] = found = store.pop(key) if key in store else build()
    while len(store) > KEPT:
        del store[next(iter(store))]
    return found


def _checked(data: Any) -> xr.DataArray:
    expected = "Expected a DataArray of V along named contacts, (contact) or (contact, time)"
    if not isinstance(data, xr.DataArray) or "contact" not in data.coords:
        raise InputError(f"{expected}.")
    data = _data.one_patient(data)
    more = [dim for dim in data.dims if dim not in ("contact", "time")]
    if "contact" not in data.dims or any(data.sizes[dim] != 1 for dim in more):
        raise InputError(f"{expected}, not {data.dims}; choose with .sel(…).")
    if data.dtype.kind not in "fiu" or not data.size:
        raise InputError(f"{expected}; this one holds no real numbers.")
    data = data.squeeze(more).transpose("contact", ...).compute()
    if "time" in data.dims and (filled := ~np.isnan(data.values).all(axis=0)).any():
        data = data.isel(time=filled)  # a shorter epoch is padded with NaN
    return data
