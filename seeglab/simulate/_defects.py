"""Heads with a hole in the skull or a cavity in the brain, as in Bénar and Vanrumste (2001)."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import ArrayLike
from scipy import ndimage

from seeglab import _data, _geometry, _tissues
from seeglab._errors import InputError, choose

BRAIN = ("grey", "white")
VENTRICLE_DEPTH = 20.0  # mm under the brain's envelope; sulci and cisterns seldom reach deeper
VENTRICLE_WIDTH = 2.0  # mm, at least, from a ventricle's core to its wall; more than in a sulcus
VENTRICLE_SHAPE = np.array([0.5, 2.5, 0.8])  # semi-axes along x, y and z, in a sphere's radii
NORMAL_REACH = 15.0  # mm of skull round a hole that set its direction; over twice its thickness
FARTHEST = 40.0  # mm from `centre` to the skull; beyond it, no place on the skull was meant
ML = 1e3  # mm³


@dataclass(frozen=True)
class Head:
    """A label volume, read by the names of its tissues."""

    data: np.ndarray
    affine: np.ndarray
    labels: dict[int, str]

    @classmethod
    def of(cls, tissues: xr.DataArray) -> "Head":
        data, affine = _geometry.grid(tissues)
        labels = tissues.attrs.get("labels") or _tissues.LABELS
        return cls(data, affine, {int(number): name for number, name in labels.items()})

    def mask(self, *names: str) -> np.ndarray:
        """Where these tissues are; an `InputError` if nowhere."""
        found = np.isin(self.data, [n for n, name in self.labels.items() if name in names])
        if not found.any():
            raise InputError(f"The tissue volume has no {' or '.join(names)}.")
        return found

    def places(self, *names: str) -> np.ndarray:
        """These tissues' voxels `(n, 3)` in mm, in the order of `data[mask]`."""
        return apply_affine(self.affine, np.argwhere(self.mask(*names)))

    @property
    def voxel(self) -> float:
        """One voxel's volume in mm³."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))


#: From a head, a centre or None, and a size, to the voxels that change.
Carve = Callable[[Head, np.ndarray | None, float], np.ndarray]


def _burr_hole(head: Head, centre: np.ndarray | None, diameter: float) -> np.ndarray:
    hole, bone = head.mask("skull"), head.places("skull")
    if centre is None:
        brain = head.places(*BRAIN)
        centre = np.array([*brain.mean(axis=0)[:2], brain[:, 2].max()])
    away = np.linalg.norm(bone - centre, axis=1)
    if away.min() > FARTHEST:
        raise InputError(f"The burr hole's centre is {away.min():.0f} mm from the skull.")
    offsets = bone - bone[away.argmin()]
    near = offsets[np.linalg.norm(offsets, axis=1) < NORMAL_REACH]
    # Bone is a sheet, so it spreads least along its normal.
    normal = np.linalg.eigh(np.cov(near.T, bias=True))[1][:, 0]
    along = offsets @ normal
    across = np.linalg.norm(offsets - along[:, None] * normal, axis=1)
    hole[hole] = (across <= diameter / 2) & (abs(along) < NORMAL_REACH + diameter / 2)
    return hole


def _resection(head: Head, centre: np.ndarray | None, volume: float) -> np.ndarray:
    brain = head.places(*BRAIN)
    if centre is None:
        low, high = np.percentile(brain, [0.5, 99.5], axis=0)
        centre = low + (high - low) * [0.85, 0.65, 0.25]  # about the right temporal pole
    return _nearest(head, np.linalg.norm(brain - centre, axis=1), volume)


def _ventricles(head: Head, centre: np.ndarray | None, volume: float) -> np.ndarray:
    brain = head.places(*BRAIN)
    offsets = brain - (brain.mean(axis=0) if centre is None else centre)
    radius = np.cbrt(volume * ML / 2 / (4 / 3 * np.pi))
    offsets[:, 0] = abs(offsets[:, 0]) - radius  # one on each side, with a wall between
    return _nearest(head, np.linalg.norm(offsets / VENTRICLE_SHAPE, axis=1), volume)


def _nearest(head: Head, distance: np.ndarray, volume: float) -> np.ndarray:
    """The `volume` ml of brain with the least `distance`."""
    count = round(volume * ML / head.voxel)
    if count > len(distance) / 2:
        whole = len(distance) * head.voxel / ML
        raise InputError(f"{volume:g} ml is over half of this brain's {whole:.0f} ml.")
    cavity, chosen = head.mask(*BRAIN), np.zeros(len(distance), bool)
    chosen[np.argsort(distance, kind="stable")[:count]] = True
    cavity[cavity] = chosen
    return cavity


def _own_ventricles(head: Head, centre: np.ndarray | None, depth: float) -> np.ndarray:
    fluid, size = head.mask("csf"), voxel_sizes(head.affine)
    inside = np.pad(head.mask("csf", *BRAIN), 1)
    deep = ndimage.distance_transform_edt(inside, size)[1:-1, 1:-1, 1:-1] > depth
    core = deep & (ndimage.distance_transform_edt(fluid, size) > VENTRICLE_WIDTH)
    steps = int(np.ceil(2 * VENTRICLE_WIDTH / size.min()))
    return ndimage.binary_dilation(core, iterations=steps, mask=fluid)


#: How each change finds its voxels, its usual size, the size's unit, and what fills it.
DEFECTS: dict[str, tuple[Carve, float, str, str]] = {
    "burr_hole": (_burr_hole, 10.0, "mm", "scalp"),
    "resection": (_resection, 30.0, "ml", "csf"),
    "ventricles": (_ventricles, 20.0, "ml", "csf"),
    "no_ventricles": (_own_ventricles, VENTRICLE_DEPTH, "mm", "white"),
}


def alter_head(
    tissues: xr.DataArray,
    defect: str,
    *,
    centre: ArrayLike | None = None,
    size: float | None = None,
    fill: str | None = None,
) -> xr.DataArray:
    """A copy of a label volume `(i, j, k)` with a simulated defect (Bénar; Vanrumste 2001).

    A `"burr_hole"` is `size` mm wide (10), through the skull nearest `centre` (the vertex), and
    filled with scalp. A `"resection"` turns the `size` ml (30) of brain nearest `centre` (the
    right temporal lobe) into CSF, and `"ventricles"` a pair of ellipsoids (20 ml) about it.
    `"no_ventricles"` turns the head's own, over `size` mm deep (20), into white matter.
    `fill` names another tissue to put there; a new one needs a conductivity in the head model.
    `attrs["parameters"]` holds the middle (`centre`, mm) and `volume` (ml) of what changed.
    """
    carve, usual, unit, filling = choose(DEFECTS, defect, "defect")
    size, fill = usual if size is None else size, filling if fill is None else fill
    if isinstance(size, bool) or not (isinstance(size, Real) and 0 < size < np.inf):
        raise InputError(f"The size is {size!r}; expected {unit} above zero.")
    if not isinstance(fill, str) or not fill:
        raise InputError(f"`fill` is {fill!r}; expected a tissue's name.")
    head = Head.of(tissues)
    where = carve(head, _position(centre, tissues), float(size))
    numbers = {name: number for number, name in head.labels.items()}
    number = numbers.get(fill, max(head.labels) + 1)
    if not (where := where & (head.data != number)).any():
        raise InputError(f"{defect!r} of {size:g} {unit} changes no voxel of this head.")
    data = head.data.astype(np.promote_types(head.data.dtype, np.min_scalar_type(number)))
    data[where] = number
    parameters = {
        "defect": defect,
        "size": float(size),
        "fill": fill,
        "centre": apply_affine(head.affine, np.argwhere(where).mean(axis=0)).tolist(),
        "volume": float(where.sum() * head.voxel / ML),
    }
    return _geometry.make_volume(
        data,
        head.affine,
        labels=head.labels | {number: fill},
        **_data.provenance("simulated defect", "label", **parameters),
    ).assign_attrs(frame=tissues.attrs.get("frame"))


def _position(centre: ArrayLike | None, tissues: xr.DataArray) -> np.ndarray | None:
    if centre is None:
        return None
    if isinstance(centre, xr.DataArray):
        _geometry.common_frame(tissues=tissues.attrs.get("frame"), centre=centre.attrs.get("frame"))
    try:
        place = np.array(centre, dtype=float)
    except (TypeError, ValueError):
        place = np.array(np.nan)
    if place.shape != (3,) or not np.isfinite(place).all():
        raise InputError(f"`centre` is {centre!r}; expected x, y and z in mm.")
    head = Head.of(tissues)
    body = apply_affine(head.affine, np.argwhere(head.data[::2, ::2, ::2] != _tissues.AIR) * 2)
    if (gap := np.linalg.norm(body - place, axis=1).min(initial=np.inf)) > FARTHEST:
        raise InputError(f"`centre` lies {gap:.0f} mm outside the head; expected mm in its world.")
    return place
