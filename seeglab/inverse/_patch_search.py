"""The area of a spiking patch and the brain's conductivity (Cosandier-Rimélé et al. 2007)."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from seeglab import _geometry
from seeglab._errors import InputError
from seeglab.forward._base import METRES_PER_MM, HeadModel


def patch_gain(
    model: HeadModel, patch: xr.Dataset, conductivity: Any, channels: Sequence[str] | None = None
) -> xr.DataArray:
    """V `(contact, dipole)` of each of a patch's triangles, at a moment per area of 1 A/m."""
    if not (isinstance(patch, xr.Dataset) and {"position", "normal", "area"} <= set(patch)):
        raise InputError("Expected a patch, as `simulate.cortical_patch` gives.")
    _geometry.common_frame(model=model.frame, patch=patch.attrs.get("frame"))
    position, normal = (patch[n].transpose("dipole", "axis").values for n in ("position", "normal"))
    lead = model.lead_field(position, conductivity, channels=channels)
    if lead.isnull().any():
        raise InputError("Part of the patch lies outside the head model; is it of this head?")
    moments = normal * patch["area"].values[:, None] * METRES_PER_MM**2
    gain = (lead * moments).sum("axis").drop_vars("point").rename(point="dipole")
    return gain.assign_attrs(lead.attrs, units="V/(A/m)")
