"""The table of head models."""

from typing import Any

import xarray as xr

from seeglab._errors import choose_method
from seeglab.forward._analytic import InfiniteMedium, Sphere, Spheres
from seeglab.forward._base import HeadModel
from seeglab.forward._bem import BoundaryElements
from seeglab.forward._fdm import FiniteDifferences
from seeglab.forward._fem import FiniteElements
from seeglab.forward._openmeeg import SymmetricElements

METHODS: dict[str, type[HeadModel]] = {
    "fem": FiniteElements,
    "fdm": FiniteDifferences,
    "infinite": InfiniteMedium,
    "sphere": Sphere,
    "spheres": Spheres,
    "bem": BoundaryElements,
    "openmeeg": SymmetricElements,
}


def head_model(
    tissues: xr.DataArray, contacts: xr.DataArray, method: str = "fem", **options: Any
) -> HeadModel:
    """A volume conductor with `.potentials` and `.lead_field`, from tissue labels and contacts.

    `"fem"` is trilinear finite elements on a graded lattice, solved by algebraic multigrid; its
    option `spacing` (2 mm) is the width of the cells, halved round the contacts. Contacts in air
    or outside the head are left out with a warning.
    """
    return choose_method(METHODS, method, "head model", options)(tissues, contacts, **options)
