"""The implant in a 3-D brain, as pyvista meshes. Building them needs no OpenGL."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import matplotlib as mpl
import numpy as np
import pyvista as pv
import xarray as xr
from matplotlib.colors import to_hex, to_rgba_array
from scipy import ndimage

from seeglab import _names
from seeglab._data import one_patient
from seeglab._geometry import grid, voxel_size
from seeglab._tissues import GREY, WHITE
from seeglab.plots import _planes, _style
from seeglab.plots._contacts import shaft_ends
from seeglab.plots._select import on_contacts

SURFACE_STEP = 2.0  # mm; shows the gyri in some 100,000 triangles
SMOOTHING = 1.2  # mm; hides the voxels' staircase
RADIUS, PAIR_RADIUS, UNMEASURED_RADIUS = 1.9, 2.8, 1.0  # mm; larger than life, to be seen
_COLOURS = mpl.colormaps[_style.DIVERGING]


@dataclass(frozen=True)
class Scene:
    """Contacts as one mesh with `rgb` point data, and the text and colour bar that go with it.

    `labels` are always shown and `tips` under the pointer; each is a position and a text.
    `colour_bar` holds `colours`, and `ticks` as a place from 0 to 1 and a value in mV.
    `shafts` maps each contact to its shaft, in the order of `tips`.
    """

    mesh: pv.PolyData
    labels: list[tuple[list[float], str]]
    tips: list[tuple[list[float], str]]
    colour_bar: dict[str, list] = field(default_factory=dict)
    shafts: dict[str, str] = field(default_factory=dict)


def brain_surface(tissues: xr.DataArray) -> pv.PolyData:
    """The outer surface of the grey and white matter, in mm. It holds no scalp, and so no face."""
    return outer_surface(tissues, (GREY, WHITE))


def outer_surface(tissues: xr.DataArray, within: Sequence[int]) -> pv.PolyData:
    """The smoothed surface around the tissues labelled `within`, in mm."""
    size, mask = voxel_size(tissues), np.isin(grid(tissues)[0], within)
    steps = np.maximum(np.round(SURFACE_STEP / size), 1).astype(int)
    blurred = ndimage.gaussian_filter(mask.astype("f4"), SMOOTHING / size)
    coarse = np.pad(blurred[:: steps[0], :: steps[1], :: steps[2]], 1)
    image = pv.ImageData(dimensions=coarse.shape, spacing=steps, origin=-steps)
    surface = image.contour([0.5], coarse.ravel(order="F"), method="flying_edges")
    if not surface.n_points:
        return pv.PolyData()
    surface.clear_data()
    return surface.smooth_taubin(n_iter=10).transform(grid(tissues)[1], inplace=False)


def implant_scene(
    contacts: xr.DataArray, *, volts: xr.DataArray | None = None, pair: Sequence[str] = ()
) -> Scene:
    """Contacts coloured by `volts` `(contact)`, or else by shaft, with the stimulated `pair`."""
    contacts = _planes.placed(one_patient(contacts))
    names = contacts["contact"].values.tolist()
    colours = to_rgba_array(_style.contact_colours(names))
    radii, tips = np.full(len(names), RADIUS), list(names)
    bar: dict[str, list] = {}
    if volts is not None:
        values = on_contacts(volts, names)
        known, scale, cmap = np.isfinite(values), _style.SignedLog(values), _COLOURS
        colours[known] = cmap(0.5 + scale(values[known]) / scale.limit / 2)
        colours[~known], radii[~known] = to_rgba_array(_style.MUTED), UNMEASURED_RADIUS
        tips = [
            f"{name}: {value * 1e3:.3g} mV" if np.isfinite(value) else f"{name}: no value"
            for name, value in zip(names, values, strict=True)
        ]
        bar = {
            "colours": [to_hex(colour) for colour in cmap(np.linspace(0, 1, 11))],
            "ticks": [(0.5 + at / scale.limit / 2, text) for at, text in scale.ticks],
        }
    found = _names.match(pair, names)
    for end, role in zip(pair, ("anode", "cathode"), strict=False):
        if end in found:
            index = names.index(found[end])
            colours[index], radii[index] = to_rgba_array(_style.STIMULATED), PAIR_RADIUS
            tips[index] = f"{found[end]}: {role}"
    points = pv.PolyData(contacts.values)
    points["rgb"], points["radius"] = np.round(colours[:, :3] * 255).astype(np.uint8), radii
    ball = pv.Icosphere(radius=1, nsub=1)
    return Scene(
        points.glyph(geom=ball, scale="radius", orient=False),
        [(at.tolist(), shaft) for shaft, at in shaft_ends(contacts).items()],
        list(zip(contacts.values.tolist(), tips, strict=True)),
        bar,
        dict(zip(names, contacts["shaft"].values.tolist(), strict=True)),
    )
