"""Volumes, their frames, and the transforms between frames. Lengths are mm, axes are RAS."""

import hashlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import ArrayLike
from scipy import ndimage

from seeglab._errors import InputError

VOXEL_DIMS = ("i", "j", "k")


@dataclass(frozen=True, eq=False)
class Transform:
    """A map from the world of one frame to the world of another.

    `matrix` is 4 x 4, in mm. `source` and `target` name the frames; None stands for any.
    `attrs` holds the method, its parameters and its score.
    """

    matrix: np.ndarray
    source: str | None = None
    target: str | None = None
    attrs: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        matrix = np.array(self.matrix, dtype=float)
        if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
            raise InputError(f"A transform needs a finite 4 x 4 matrix, not shape {matrix.shape}.")
        object.__setattr__(self, "matrix", matrix)

    @overload
    def apply(self, points: xr.DataArray) -> xr.DataArray: ...
    @overload
    def apply(self, points: np.ndarray | Sequence[Any]) -> np.ndarray: ...
    def apply(self, points: Any) -> Any:
        """Move contacts `(contact, axis)`, or an array `(..., 3)`, into the target frame."""
        if not isinstance(points, xr.DataArray):
            return apply_affine(self.matrix, np.asarray(points, dtype=float))
        if "axis" not in points.dims:
            raise InputError("A transform moves contacts or points, which have an `axis` dim.")
        common_frame(contacts=points.attrs.get("frame"), transform=self.source)
        ordered = points.transpose(..., "axis")
        moved = ordered.copy(data=apply_affine(self.matrix, ordered.values))
        return moved.assign_attrs(frame=self.target).transpose(*points.dims)

    def inverse(self) -> "Transform":
        """The transform that leads back."""
        return Transform(np.linalg.inv(self.matrix), self.target, self.source, self.attrs)


def common_frame(**frames: str | None) -> str | None:
    """The one frame that the named things share. A thing that names none fits any."""
    named = {thing: frame for thing, frame in frames.items() if frame is not None}
    if len(set(named.values())) > 1:
        found = "; ".join(f"{thing} in {frame!r}" for thing, frame in named.items())
        raise InputError(
            f"Two frames are mixed: {found}. Move one with a transform from `register`, or, if "
            "they do share a world, read them with the same `frame=`."
        )
    return next(iter(named.values()), None)


def header_frame(shape: Sequence[int], affine: np.ndarray) -> str:
    """A frame name from where a grid's corners lie, whatever the order of its axes."""
    corners = apply_affine(affine, list(itertools.product(*[(-0.5, n - 0.5) for n in shape])))
    # Headers hold float32. The odd offset keeps round coordinates clear of the rounding's edges.
    tenths = sorted(np.floor(corners * 10 + 0.3183).astype(int).tolist())
    return "world-" + hashlib.sha256(str(tenths).encode()).hexdigest()[:8]


def make_volume(
    data: np.ndarray, affine: ArrayLike, frame: str | None = None, **attrs: Any
) -> xr.DataArray:
    """A volume `(i, j, k)`; with no `frame`, one is derived from the grid."""
    affine = np.array(affine, dtype=float)
    coords = {dim: np.arange(n) for dim, n in zip(VOXEL_DIMS, data.shape, strict=True)}
    attrs |= {"affine": affine, "frame": frame or header_frame(data.shape, affine)}
    return xr.DataArray(data, coords=coords, dims=VOXEL_DIMS, attrs=attrs)


def grid(volume: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """A volume's array, and the affine from that array's indices to the world.

    Use this, not `attrs["affine"]`: that maps the coords, which a sliced volume keeps.
    """
    if not isinstance(volume, xr.DataArray) or "affine" not in volume.attrs:
        raise InputError("Expected a volume with attrs['affine'], as `read_volume` gives.")
    if volume.sizes.get("patient") == 1:
        volume = volume.squeeze("patient")
    if set(volume.dims) != set(VOXEL_DIMS):
        raise InputError(f"Expected a volume with dims i, j, k, not {volume.dims}.")
    to_coords = np.eye(4)
    for axis, dim in enumerate(VOXEL_DIMS):
        coords = volume[dim].values
        steps = np.unique(np.diff(coords))
        if len(steps) > 1:
            raise InputError(f"The volume's slices along {dim} are not evenly spaced.")
        to_coords[axis, [axis, 3]] = steps[0] if len(steps) else 1, coords[0]
    return volume.transpose(*VOXEL_DIMS).values, np.asarray(volume.attrs["affine"]) @ to_coords


def voxel_size(volume: xr.DataArray) -> np.ndarray:
    """The spacing along i, j and k, in mm."""
    return voxel_sizes(grid(volume)[1])


def sample(
    volume: xr.DataArray, points: ArrayLike, order: int = 1, outside: float = 0.0
) -> np.ndarray:
    """A volume's values at world points `(..., 3)`. Order 0 keeps labels whole."""
    data, affine = grid(volume)
    voxels = np.moveaxis(apply_affine(np.linalg.inv(affine), np.asarray(points, float)), -1, 0)
    output = np.float32 if order else data.dtype
    return ndimage.map_coordinates(
        data, voxels, output, order=order, mode="grid-constant", cval=outside
    )


def resample(
    volume: xr.DataArray,
    like: xr.DataArray,
    transform: Transform | None = None,
    order: int = 1,
    outside: float = 0.0,
) -> xr.DataArray:
    """`volume` on the grid of `like`; `transform` leads from the first's frame to the second's."""
    if transform is None:
        common_frame(volume=volume.attrs.get("frame"), grid=like.attrs.get("frame"))
        transform = Transform(np.eye(4))
    common_frame(volume=volume.attrs.get("frame"), transform=transform.source)
    frame = common_frame(grid=like.attrs.get("frame"), transform=transform.target)
    (data, affine), (target, target_affine) = grid(volume), grid(like)
    values = ndimage.affine_transform(
        data,
        np.linalg.inv(transform.matrix @ affine) @ target_affine,
        output_shape=target.shape,
        output=np.float32 if order else data.dtype,
        order=order,
        mode="grid-constant",
        cval=outside,
    )
    attrs = {key: value for key, value in volume.attrs.items() if key not in ("affine", "frame")}
    return make_volume(values, target_affine, frame, **attrs)
