"""The table of head models."""

import inspect
from typing import Any

import xarray as xr

from seeglab._errors import InputError, choose, suggestion
from seeglab.forward._base import HeadModel
from seeglab.forward._fem import FiniteElements

METHODS: dict[str, type[HeadModel]] = {"fem": FiniteElements}


def head_model(
    tissues: xr.DataArray, contacts: xr.DataArray, method: str = "fem", **options: Any
) -> HeadModel:
    """A volume conductor with `.potentials` and `.lead_field`, from tissue labels and contacts.

    `"fem"` is trilinear finite elements on a graded lattice, solved by algebraic multigrid; its
    option `spacing` (2 mm) is the width of the cells, halved round the contacts. Contacts in air
    or outside the head are left out with a warning.
    """
    model = choose(METHODS, method, "head model")
    parameters = inspect.signature(model).parameters.values()
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    for name in options:
        if name not in known:
            raise InputError(f"Unknown option {name!r} for {method!r}. {suggestion(name, known)}")
    return model(tissues, contacts, **options)
