"""A patient's settings: what was saved in `corrections/`, over what the catalog says."""

import inspect
from typing import Any

import seeglab
from seeglab.io._catalog import Catalog, Keywords
from seeglab.io._corrections import Corrections, contact_names


def patient_settings(catalog: Catalog, name: str) -> dict[str, Keywords]:
    """Each function's keyword arguments. Another method takes none of the first's parameters."""
    corrections, settings = Corrections(catalog, name), catalog.settings(name)
    bad = contact_names(settings["separate"].get("bad") or [], f"{catalog.path}: separate.bad")
    for function, saved in corrections.settings.items():
        if "method" in saved and saved["method"] != method_of(function, settings[function]):
            settings[function] = saved
        else:
            # Naming the method that is in force changes nothing, so it must redo nothing.
            own = {key: value for key, value in saved.items() if key != "method"}
            settings[function] = settings[function] | own
    bad += contact_names(settings["separate"].get("bad") or [], f"{corrections.folder}: bad")
    if bad := sorted({*bad, *corrections.bad_contacts}):
        settings["separate"] = settings["separate"] | {"bad": bad}
    return settings


def method_of(function: str, keywords: Keywords) -> Any:
    """The method that `keywords` name, or else the function's default; None if it has none."""
    if "method" in keywords:
        return keywords["method"]
    parameter = inspect.signature(getattr(seeglab, function)).parameters.get("method")
    return parameter and parameter.default
