"""Each patient's conductivities, model errors and flags, side by side."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from seeglab._errors import InputError
from seeglab._progress import track
from seeglab.inverse._pooled import VALUES
from seeglab.inverse._uncertainty import shared
from seeglab.io._excerpt import read_excerpt
from seeglab.io._store import STORE_NAME, DamagedStore

if TYPE_CHECKING:
    from seeglab.study._open import Study

REFERENCES = ("grey", "white", "csf")  # the first that is fixed sets the scale
ABSOLUTE, ALONE = "absolute", "fitted per stimulation"
RDMS = ("rdm", "rdm_left_out", "rdm_literature")
OUTLIERS = ("outlier_contact", "outlier_stimulation")

#: Each variable's dim besides `patient`, what a patient who lacks it gets, and its units.
VARIABLES: dict[str, tuple[str, Any, str]] = {
    "simulated": ("", False, ""),
    **dict.fromkeys(VALUES, ("tissue", np.nan, "S/m")),
    "verdict": ("tissue", "", ""),
    "allowance": ("tissue", np.nan, ""),
    **dict.fromkeys(("scale", "reference"), ("", "", "")),
    "reference_conductivity": ("", np.nan, "S/m"),
    **dict.fromkeys(RDMS, ("", np.nan, "")),
    "self_check": ("model", np.nan, "mm"),
    **dict.fromkeys(("stimulations", *(f"{name}s" for name in OUTLIERS)), ("", 0, "")),
    **dict.fromkeys(("problem", "failed", "skipped", "warnings"), ("", "", "")),
}


def summarize(study: "Study") -> xr.Dataset:
    """What `Study.summary` describes, in the catalog's order."""
    patients = study._catalog.patients
    rows: list[dict[str, Any]] = [
        _row(study, name) | {"simulated": patients[name].simulated}
        for name in track(list(patients), "Reading patients")
    ]
    coords = {"patient": list(patients)}
    for dim, source in {"tissue": "conductivity", "model": "self_check"}.items():
        coords[dim] = list(dict.fromkeys(label for row in rows for label in row.get(source, ())))
    summary = xr.Dataset(coords={dim: np.array(labels, str) for dim, labels in coords.items()})
    for name, (dim, blank, units) in VARIABLES.items():
        if dim:
            cells = [[row.get(name, {}).get(key, blank) for key in coords[dim]] for row in rows]
        else:
            cells = [row.get(name, blank) for row in rows]
        dims = ("patient", dim) if dim else ("patient",)
        summary[name] = dims, np.array(cells, type(blank)), {"units": units} if units else {}
    return summary


def _row(study: "Study", name: str) -> dict[str, Any]:
    try:
        store = study[name]._store
    except OSError as error:
        return {"problem": f"The store cannot be read: {error.strerror}."}
    except InputError as error:
        said = str(error).removeprefix(f"{study._catalog.results / name / STORE_NAME}: ")
        return {"problem": said[:1].upper() + said[1:]}
    if store.damaged:
        return {"problem": "The store's index is damaged; use `seeglab run`."}
    if not store.entries:
        return {"problem": "There are no results yet; use `seeglab run`."}

    entries, problems = store.entries.items(), []
    row: dict[str, Any] = {
        state: _lines([(stage, entry.reason) for stage, entry in entries if entry.state == state])
        for state in ("failed", "skipped")
    }
    row["warnings"] = _lines([(stage, text) for stage, entry in entries for text in entry.warnings])
    behind = any(entry.state == "done" and not store.current(stage) for stage, entry in entries)
    if behind or "fit" not in store.entries:
        problems.append("The last run has not finished; use `seeglab run`.")
    for stage, names, digest in (
        ("fit", ("tissue", *VALUES, "verdict", *RDMS, *OUTLIERS), _of_fit),
        ("self-check", ("model", "error"), _of_check),
    ):
        try:
            row |= digest(read_excerpt(store, stage, names)) if store.current(stage) else {}
        except DamagedStore as error:
            problems.append(str(error))
    return row | {"problem": " ".join(problems)}


def _lines(notes: list[tuple[str, str]]) -> str:
    return "\n".join(" ".join(f"{stage}: {text}".split()) for stage, text in notes)


def _of_fit(fit: xr.Dataset) -> dict[str, Any]:
    tissues = fit["tissue"].values.tolist()
    value, lower, upper, verdict = (
        fit[name].transpose(..., "tissue").values for name in (*VALUES, "verdict")
    )
    if value.ndim > 1:  # they share their errors, so their median has no interval
        value, fixed = np.median(value, axis=0), verdict[0] == "fixed"
        lower = upper = np.where(fixed, value, np.nan)
        verdict = np.where(fixed, "fixed", ALONE)
    row: dict[str, Any] = {
        name: dict(zip(tissues, column.tolist(), strict=True))
        for name, column in zip((*VALUES, "verdict"), (value, lower, upper, verdict), strict=True)
    }
    held = {name: row["conductivity"][name] for name in tissues if row["verdict"][name] == "fixed"}
    absolute = fit.attrs.get("parameters", {}).get("gain") is not None
    free = [name for name in tissues if name not in held]
    allowance = np.sqrt(np.diag(shared(free, {} if absolute else held)))
    row["allowance"] = dict(zip(free, allowance, strict=True))
    row |= {"scale": ABSOLUTE} if absolute else _scale(held)
    row |= {name: _median(fit[name].values) for name in RDMS if name in fit}
    row |= {f"{name}s": np.count_nonzero(fit[name]) for name in OUTLIERS if name in fit}
    return row | {"stimulations": fit.sizes["stimulation"]}


def _scale(held: dict[str, float]) -> dict[str, Any]:
    """A second fixed brain tissue bends the fit, so its ratio to the first is part of the scale."""
    first, *others = [name for name in REFERENCES if name in held]
    ratios = "".join(f", {name} held at {held[name] / held[first]:.3g}" for name in others)
    scale = f"ratios to {first}{ratios}"
    return {"scale": scale, "reference": first, "reference_conductivity": held[first]}


def _of_check(check: xr.Dataset) -> dict[str, Any]:
    errors = map(_median, check["error"].transpose("model", ...).values)
    return {"self_check": dict(zip(check["model"].values.tolist(), errors, strict=True))}


def _median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else np.nan
