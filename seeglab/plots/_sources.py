"""A source: its waveforms, and its dipole and maps on slices and in 3-D."""

from dataclasses import replace
from typing import Any

import holoviews as hv
import matplotlib as mpl
import numpy as np
import pyvista as pv
import xarray as xr
from matplotlib.colors import to_hex, to_rgb
from scipy import ndimage

from seeglab._geometry import grid, sample
from seeglab.plots import _layers, _marks, _planes, _slices, _style
from seeglab.plots._face import face_cover
from seeglab.plots._potentials import potentials
from seeglab.plots._scene import Scene

DIPOLE, REGION = "#e6007e", "#ff9f1c"  # unlike grey, every tissue's tint and the potentials' scale
DOT, ARROW, THICK = 1.2, 12.0, 0.5  # mm; the dipole's radius, and its arrow's length and radius
SEEN = 1.5  # times a contact's radius, in 3-D, so that the dipole stands out
VIEW = 45.0  # mm on each side of a dipole, in a figure
MAP_MARKS = (0.25, 0.5, 1.0)  # shares of a map's colours that its key names


def butterfly(
    voltage: xr.DataArray, window: tuple[float, float] | None = None, aspect: float = 2.0
) -> Any:
    """Every contact's V `(contact, time)` on one axis, less their median, with `window` shaded."""
    voltage = voltage.transpose("contact", "time").compute().dropna("contact", how="all")
    values = voltage.values - np.nanmedian(voltage.values, axis=0)
    most = float(np.nanmax(np.abs(values))) or 1e-6
    unit, scale = ("mV", 1e3) if most > 2e-3 else ("µV", 1e6)
    time, names = 1e3 * voltage["time"].values, voltage["contact"].values.tolist()
    colours, sizes = _style.contact_colours(names), np.nanmax(np.abs(values), axis=1)
    paths = [
        {"x": time, "y": scale * values[row], "colour": colours[row], "contact": names[row]}
        for row in np.argsort(sizes)
    ]
    low, high = scale * (np.nanmin(values) - 0.1 * most), scale * (np.nanmax(values) + 0.1 * most)
    start, stop = 1e3 * np.array(window or (0, 0))
    shade = _marks.bands([np.array([start, stop] if window else [])], (low, high))
    lines = _style.lines(hv.Contours(paths, vdims=["colour", "contact"]), 1, color="colour")
    return _style.framed(
        [shade, _style.styled(lines, bokeh={"hover_tooltips": [("Contact", "@contact")]})],
        aspect=aspect,
        xlabel="Time (ms)",
        ylabel=f"Potential ({unit})",
        xlim=(time[0], time[-1]),
        ylim=(low, high),
    )


def explained(dipole: xr.Dataset) -> Any:
    """A dipole's measured and modelled potentials along each shaft."""
    used = dipole.dropna("contact", subset=["measured"])
    measured, modelled = (
        used[name].expand_dims(stimulation=[0]) for name in ("measured", "modelled")
    )
    return potentials(measured, modelled, 0)


def dipole_layer(dipole: xr.Dataset) -> _layers.Layer:
    """Where a slice cuts the 95 % region; and, as seen through the slice, the dipole's arrow."""
    position, region = dipole["position"].values, dipole["region"].values
    inverse, arrow = region.T / np.sum(region**2, axis=1), ARROW * _direction(dipole)

    def paint(rgb: np.ndarray, points: np.ndarray) -> None:
        offsets = points - position
        inside = np.linalg.norm(offsets @ inverse, axis=-1) <= 1
        _layers._tint(rgb, inside, to_rgb(REGION), 0.2)  # faint, so that a map shows through
        rgb[inside & ~ndimage.binary_erosion(inside, iterations=2, border_value=1)] = to_rgb(REGION)
        flat = np.ptp(points[[0, -1]][:, [0, -1]], axis=(0, 1)) > 0
        if np.abs(offsets[0, 0, ~flat]).max(initial=0) <= _slices.NEAR:
            offsets, seen = offsets * flat, arrow * flat
            along = np.clip(offsets @ seen / max(seen @ seen, 1e-9), 0, 1)
            line = np.linalg.norm(offsets - along[..., None] * seen, axis=-1) <= THICK
            rgb[line | (np.linalg.norm(offsets, axis=-1) <= DOT)] = to_rgb(DIPOLE)

    def read(point: np.ndarray) -> str:
        return f"{np.linalg.norm(point - position):.0f} mm from the dipole"

    key = {"dipole": DIPOLE, "95 % region": REGION}
    return _layers.Layer(paint, dipole.attrs.get("frame"), key, read)


def map_layer(values: xr.DataArray, least: float | None = None) -> _layers.Layer:
    """A source map, clear up to `least`, which by default is a tenth of its highest value."""
    most, colours = float(np.nanmax(grid(values)[0])), mpl.colormaps["viridis"]
    floor, units = 0.1 * most if least is None else least, values.attrs.get("units", "")
    span = most - floor
    key = {f"{floor + at * span:.3g}": to_hex(colours(at)) for at in MAP_MARKS if span > 0}

    def paint(rgb: np.ndarray, points: np.ndarray) -> None:
        found = sample(values, points, order=0, outside=np.nan)
        if (high := found > floor).any():
            _layers._tint(rgb, high, colours((found[high] - floor) / span)[:, :3], 0.7)

    def read(point: np.ndarray) -> str:
        value = sample(values, [point], order=0, outside=np.nan)[0]
        return f"{units} {value:.3g}" if np.isfinite(value) else ""

    return _layers.Layer(paint, values.attrs.get("frame"), key, read)


def dipole_slices(
    dipole: xr.Dataset,
    mri: xr.DataArray | None,
    tissues: xr.DataArray,
    contacts: xr.DataArray,
    *,
    faces: bool = False,
) -> Any:
    """Three slices through a dipole, wide enough for its region. With no MRI, of the tissues."""
    under = _layers.tissue_tints(tissues, 0.5) if mri is None else _layers.greyscale(mri)
    cover = [] if faces else [face_cover(tissues if mri is None else mri, tissues)]
    at, half = dipole["position"].values, np.clip(1.2 * float(dipole["radius"]), VIEW, 3 * VIEW)
    layers = [replace(under, key={}), dipole_layer(dipole), *cover]
    return _slices.layered(layers, np.array([at - half, at + half]), at, _planes.placed(contacts))


def with_dipole(scene: Scene, dipole: xr.Dataset) -> Scene:
    """`scene` with a dipole's arrow, and three rings round its region, which hide no contact."""
    position, region = dipole["position"].values, dipole["region"].values
    turn = np.linspace(0, 2 * np.pi, 49)[:, None]
    rings = [
        pv.lines_from_points(position + np.cos(turn) * region[a] + np.sin(turn) * region[a - 1])
        for a in range(3)
    ]
    arrow = pv.Arrow(
        start=position, direction=_direction(dipole), shaft_radius=0.04, scale=2 * ARROW
    )
    parts = [(pv.Icosphere(2 * SEEN, position, nsub=2), DIPOLE), (arrow, DIPOLE)]
    mesh = scene.mesh
    for part, colour in [
        *parts,
        *((ring.tube(radius=THICK, n_sides=6), _style.BONE) for ring in rings),
    ]:
        solid = part.triangulate()
        solid.clear_data()
        solid["rgb"] = np.tile(
            np.round(255 * np.array(to_rgb(colour))).astype(np.uint8), (solid.n_points, 1)
        )
        mesh = mesh.append_polydata(solid)
    return replace(scene, mesh=mesh)


def _direction(dipole: xr.Dataset) -> np.ndarray:
    moment = dipole["moment"].values
    return np.asarray(moment / np.linalg.norm(moment))
