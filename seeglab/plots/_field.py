"""A stimulation's field in 3-D."""

from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pyvista as pv
import xarray as xr

from seeglab._geometry import grid, resample
from seeglab._tissues import AIR, SCALP, SKULL
from seeglab.plots import _style
from seeglab.plots._scene import Scene

ENCLOSED = 0.02  # of the space inside the skull; lobes this large hide few contacts
SHADES = (0.25, 0.75)  # places on the diverging colour map


def centred(field: xr.DataArray) -> xr.DataArray:
    """A field less its median; against the contacts' mean, the whole far head takes one colour."""
    return field.copy(data=field.values - np.nanmedian(field.values))


def with_lobes(scene: Scene, field: xr.DataArray, tissues: xr.DataArray) -> tuple[Scene, float]:
    """`scene` with the surfaces of a potential and of its negative, and that potential in V.

    They stop at the skull, so they show no face.
    """
    volts, affine = grid(centred(field))
    labels = grid(resample(tissues, field, order=0))[0]
    inside = np.isfinite(volts) & ~np.isin(labels, (AIR, SCALP, SKULL))
    level = float(f"{np.quantile(np.abs(volts[inside]), 1 - ENCLOSED):.1g}")
    # Marching cubes interpolates linearly, and the field's logarithm is much nearer to linear.
    heights = np.arcsinh(np.where(inside, volts, 0) / level).ravel(order="F")
    image, mesh = pv.ImageData(dimensions=volts.shape), scene.mesh
    for sign, shade in zip((-1, 1), SHADES, strict=True):
        lobe = image.contour([np.arcsinh(1)], sign * heights, method="flying_edges")
        if lobe.n_points:
            lobe.clear_data()
            lobe = lobe.smooth_taubin(n_iter=10).transform(affine, inplace=False)
            colour = mpl.colormaps[_style.DIVERGING](shade, bytes=True)[:3]
            lobe["rgb"] = np.tile(np.array(colour, np.uint8), (lobe.n_points, 1))
            mesh = mesh.append_polydata(lobe)
    return replace(scene, mesh=mesh), level
