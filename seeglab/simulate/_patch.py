"""A patch of cortex as a layer of dipoles, after Cosandier-Rimélé et al. (2007)."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import ArrayLike
from scipy import ndimage, sparse
from skimage.measure import marching_cubes

from seeglab import _geometry
from seeglab._data import AXES, provenance
from seeglab._errors import InputError, warn
from seeglab._tissues import GREY, WHITE

MESH = 1.5  # mm; cubes of this width give triangles of about 0.8 mm², near the paper's 1 mm²
SMOOTHING = 1.0  # mm; takes the voxels' staircase out of areas and normals, and keeps the gyri
DEPTHS = (1.5, 1.0, 0.5)  # mm into the grey; the middle of a 3 mm cortex, or less where it is thin
FAR = 10.0  # mm; a centre farther than this from the cortex is probably a slip
FARTHEST = 40.0  # mm; no point of a brain is this far from its cortex
SMALLEST = 1.0  # mm²; about one triangle


def cortical_patch(tissues: xr.DataArray, centre: ArrayLike, area: float) -> xr.Dataset:
    """A patch of `area` mm², grown along the cortex from the place nearest `centre` (mm).

    Returns one dipole for each triangle of the grey-white surface, in order of growth, so that
    the first n are a smaller patch: `position` in mm and the outward unit `normal`
    `(dipole, axis)`, `area` in mm² and `distance` along the surface in mm `(dipole)`. Dipoles sit
    1.5 mm into the grey. With no white matter, the grey's outer surface is used. After
    Cosandier-Rimélé et al. (2007).
    """
    if not (isinstance(area, Real) and SMALLEST <= float(area) < np.inf):
        raise InputError(f"The area is {area!r}; expected mm², at least {SMALLEST:g}.")
    point = _point(centre, tissues)
    # Folds only add area within a given distance; the margin is for ribbons and edges.
    reach = 4 * np.sqrt(area / np.pi) + FAR
    faces, middles, fields = _cortex(tissues, point, reach + FARTHEST)
    away = np.linalg.norm(middles - point, axis=1)
    if away.min(initial=np.inf) > FARTHEST:
        raise _no_cortex(point)
    if away.min() > FAR:
        warn(f"The nearest cortex is {away.min():.0f} mm from the centre; the patch starts there.")
    distance = _along_surface(faces, middles, int(away.argmin()), reach)
    order = np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()]
    grown = np.cumsum(fields["area"][order])
    if grown[-1] < area:
        raise InputError(
            f"The cortex that is joined to this centre covers {grown[-1]:.0f} mm², not {area:g}; "
            "give a smaller area or another centre."
        )
    kept = order[: np.abs(grown - area).argmin() + 1]
    attrs = provenance("cortical patch", "mm", centre=point.tolist(), area=float(area))
    return xr.Dataset(
        {
            "position": (("dipole", "axis"), fields["position"][kept], {"units": "mm"}),
            "normal": (("dipole", "axis"), fields["normal"][kept]),
            "area": ("dipole", fields["area"][kept], {"units": "mm²"}),
            "distance": ("dipole", distance[kept], {"units": "mm"}),
        },
        coords={"axis": AXES},
        attrs=attrs | {"frame": tissues.attrs.get("frame")},
    )


def _point(centre: Any, tissues: xr.DataArray) -> np.ndarray:
    _geometry.grid(tissues)
    if isinstance(centre, xr.DataArray):
        _geometry.common_frame(tissues=tissues.attrs.get("frame"), centre=centre.attrs.get("frame"))
    try:
        point = np.asarray(centre, dtype=float).reshape(3)
    except (TypeError, ValueError):
        point = np.full(3, np.nan)
    if not np.isfinite(point).all():
        raise InputError("Expected the patch's centre as three finite numbers: x, y, z in mm.")
    return point


def _no_cortex(point: np.ndarray) -> InputError:
    return InputError(
        f"There is no cortex within {FARTHEST:g} mm of {point.round(1).tolist()}; expected mm in "
        "the world of a tissue volume that has grey matter."
    )


def _cortex(
    tissues: xr.DataArray, point: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The triangles that have grey matter beside them, their middles, and their dipoles."""
    labels, affine = _geometry.grid(tissues)
    layered = bool((labels == WHITE).any())
    inside, sizes = labels == (WHITE if layered else GREY), voxel_sizes(affine)
    smooth = ndimage.gaussian_filter(inside, np.maximum(SMOOTHING / sizes, 0.8), output=np.float32)
    # The cubes keep their places in the world, so that patches of any area share one mesh.
    corners = apply_affine(affine, np.indices((2, 2, 2)).reshape(3, -1).T * labels.shape)
    low = np.floor(np.maximum(point - reach, corners.min(axis=0) - MESH) / MESH)
    shape = np.ceil(np.minimum(point + reach, corners.max(axis=0)) / MESH - low).astype(int) + 1
    if shape.min() < 2:
        raise _no_cortex(point)
    cubes = np.diag([MESH, MESH, MESH, 1.0])
    cubes[:3, 3] = low * MESH
    share = ndimage.affine_transform(
        smooth, np.linalg.inv(affine) @ cubes, output_shape=tuple(shape), order=1
    )
    if not share.min() < 0.5 < share.max():
        raise _no_cortex(point)
    nodes, faces, _, _ = marching_cubes(
        share, 0.5, gradient_direction="ascent", allow_degenerate=False
    )
    ends = apply_affine(cubes, nodes.astype(float))[faces]
    cross = np.cross(ends[:, 1] - ends[:, 0], ends[:, 2] - ends[:, 0])
    middles, area = ends.mean(axis=1), np.linalg.norm(cross, axis=1) / 2
    normal = cross / np.maximum(2 * area, 1e-12)[:, None]
    # On the interface itself, a dipole's strength would hang on the side that a model gives it.
    position = np.full_like(middles, np.nan)
    for depth in DEPTHS[::-1]:
        moved = middles + (depth if layered else -depth) * normal
        grey = _geometry.sample(tissues, moved, order=0) == GREY
        position[grey] = moved[grey]
    kept = np.isfinite(position[:, 0]) & (area > 0)
    fields = {"position": position[kept], "normal": normal[kept], "area": area[kept]}
    return faces[kept], middles[kept], fields


def _along_surface(faces: np.ndarray, middles: np.ndarray, start: int, reach: float) -> np.ndarray:
    """mm from triangle `start` to each other, by way of shared corners; infinite past `reach`."""
    near = np.flatnonzero(np.linalg.norm(middles - middles[start], axis=1) <= reach)
    owners = np.repeat(np.arange(len(near)), 3)
    corners = sparse.csr_array((np.ones(len(owners)), (owners, faces[near].ravel())))
    graph = (corners @ corners.T).tocoo()
    graph.data = np.linalg.norm(middles[near[graph.row]] - middles[near[graph.col]], axis=1)
    distance = np.full(len(faces), np.inf)
    distance[near] = sparse.csgraph.dijkstra(
        graph.tocsr(), indices=np.searchsorted(near, start), limit=reach
    )
    return distance
