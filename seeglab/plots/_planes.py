"""The three anatomical planes, with the patient's left on the left."""

import itertools
from typing import Any, NamedTuple

import holoviews as hv
import numpy as np
import xarray as xr
from nibabel.affines import apply_affine

from seeglab._data import AXES
from seeglab._geometry import grid
from seeglab._tissues import GREY, WHITE
from seeglab.plots import _style

SIDES = ("LR", "PA", "IS")  # the negative and the positive end of x, y and z


class Plane(NamedTuple):
    """A plane's name, and the world axes that run across it, up it and through it."""

    name: str
    across: int
    up: int
    through: int


PLANES = (Plane("Axial", 0, 1, 2), Plane("Coronal", 0, 2, 1), Plane("Sagittal", 1, 2, 0))


def box(volume: xr.DataArray, mask: np.ndarray | None = None) -> np.ndarray:
    """The least and greatest world position `(2, 3)` of a volume, or of `mask` within it."""
    data, affine = grid(volume)
    if mask is not None and mask.any():
        step = max(1, min(mask.shape) // 64)
        voxels = np.argwhere(mask[::step, ::step, ::step]) * step
        voxels = voxels if len(voxels) else np.argwhere(mask)
    else:
        voxels = np.array(list(itertools.product(*[(0, n - 1) for n in data.shape])))
    world = apply_affine(affine, voxels)
    return np.array([world.min(axis=0), world.max(axis=0)])


def cube(bounds: np.ndarray, margin: float) -> np.ndarray:
    """The cube `(2, 3)` around `bounds`, so that three planes share one scale."""
    half = np.ptp(bounds, axis=0).max() / 2 + margin
    return bounds.mean(axis=0) + np.array([[-half], [half]])


def brain_mask(tissues: xr.DataArray) -> np.ndarray:
    """Where the grey and white matter are. Showing only these keeps the face out of a view."""
    return np.isin(grid(tissues)[0], (GREY, WHITE))


def placed(contacts: xr.DataArray) -> xr.DataArray:
    """The contacts `(contact, axis)` that have a position."""
    return contacts.transpose("contact", "axis").dropna("contact")


def picture(rgb: np.ndarray, plane: Plane, bounds: np.ndarray) -> Any:
    """An image whose rows run upwards, spread over `bounds`."""
    edges = tuple(bounds[:, [plane.across, plane.up]].ravel())
    return hv.RGB(np.round(rgb[::-1] * 255).astype(np.uint8), bounds=edges)


def pixels(plane: Plane, bounds: np.ndarray, count: int, depth: Any) -> np.ndarray:
    """World positions `(…, up, across, 3)` of the pixel centres of planes at each `depth`."""
    centres = bounds[0] + np.outer((np.arange(count) + 0.5) / count, bounds[1] - bounds[0])
    points = np.empty((*np.shape(depth), count, count, 3))
    points[..., plane.across] = centres[:, plane.across]
    points[..., plane.up] = centres[:, plane.up, None]
    points[..., plane.through] = np.asarray(depth)[..., None, None]
    return points


def contact_dots(contacts: xr.DataArray, plane: Plane) -> Any:
    """Contacts in their shafts' colours."""
    names, at = contacts["contact"].values, contacts.values
    table = (at[:, plane.across], at[:, plane.up], names, _style.contact_colours(names))
    points = hv.Points(table, vdims=["contact", "colour"])
    points = _style.dots(points, 5.5, [("Contact", "@contact")], color="colour")
    return _style.styled(
        points,
        bokeh={"line_color": "white", "line_width": 0.5},
        mpl={"edgecolors": "white", "linewidth": 0.4},
    )


def anatomical(parts: list[Any], plane: Plane, bounds: np.ndarray, title: str, ink: str) -> Any:
    """`parts` on axes in mm, with the four sides marked."""
    (left, bottom), (right, top) = bounds[:, [plane.across, plane.up]]
    x, y, inset = (left + right) / 2, (bottom + top) / 2, 0.035 * (right - left)
    xs, ys = [left + inset, right - inset, x, x], [y, y, bottom + inset, top - inset]
    sides = hv.Labels((xs, ys, list(SIDES[plane.across] + SIDES[plane.up])), vdims="side")
    return _style.framed(
        [*parts, _style.words(sides, ink)],
        aspect=None,
        title=title,
        xlabel=f"{AXES[plane.across]} (mm)",
        ylabel=f"{AXES[plane.up]} (mm)",
        xlim=(left, right),
        ylim=(bottom, top),
    )
