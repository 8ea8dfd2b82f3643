"""The borders between tissues in 3-D. None lies outside the inner skull, so none is a face."""

import numpy as np
import pyvista as pv
import xarray as xr
from matplotlib.colors import to_rgb

from seeglab._errors import choose
from seeglab._tissues import CSF, GREY, LABELS, WHITE
from seeglab.plots import _style
from seeglab.plots._scene import Scene, outer_surface

#: The tissues within each surface; the first gives it its colour.
SURFACES = {
    "grey matter": (GREY, WHITE),
    "white matter": (WHITE,),
    "inner skull": (CSF, GREY, WHITE),
}
PALENESS = 0.3  # of white in a surface's colour, so that its shading can be seen


def tissue_scene(tissues: xr.DataArray, surface: str) -> Scene:
    """One of `SURFACES` as a solid mesh in its tissue's colour, in mm."""
    within = choose(SURFACES, surface, "surface")
    mesh: pv.PolyData = outer_surface(tissues, within)
    colour = PALENESS + (1 - PALENESS) * np.array(to_rgb(_style.tissue_colour(LABELS[within[0]])))
    if mesh.n_points:
        mesh["rgb"] = np.tile(np.round(colour * 255).astype(np.uint8), (mesh.n_points, 1))
    return Scene(mesh, [], [])
