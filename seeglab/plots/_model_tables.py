"""The result of `compare_models` as tables of text: a header, and rows."""

import numpy as np
import xarray as xr

from seeglab._data import NEAR_SOURCE

Rows = tuple[list[str], list[list[str]]]
SOURCE_NAMES = {"pair": "Source and sink", "dipole": "Dipole", "cylinders": "Two cylinders"}


def source_table(source_rdm: xr.DataArray) -> Rows:
    """Source types against two cylinders (Hofmanis 2013, Table 5.1)."""
    names = source_rdm["source"].values
    rows = [[SOURCE_NAMES[n], *(_percent(x, 2) for x in source_rdm.loc[n].values)] for n in names]
    return ["Source", "RDM, all contacts", f"Beyond {NEAR_SOURCE:g} mm"], rows


def model_table(scores: xr.Dataset) -> Rows:
    """Model against model (Table 5.2)."""
    header = ["Model", "Median RDM", "Worst", "MAG", "Radial", "Tangential", "Good enough"]
    reference, rows = scores.attrs["parameters"]["reference"], []
    for name in scores["model"].values.tolist():
        one = scores.sel(model=name)
        if name == reference or one["problem"].item():
            rows.append([name, *["–"] * 5, "reference" if name == reference else "cannot be built"])
            continue
        lost = int(scores["contacts"].loc[reference] - one["contacts"])
        rows.append(
            [
                name,
                _percent(float(one["rdm"].median())),
                _percent(float(one["rdm"].max())),
                f"{float(one['magnitude'].median()):.2f}",
                *map(_percent, one["dipole_rdm"].values),
                "yes" if one["good"] else f"no; omits {lost} contacts" if lost > 0 else "no",
            ]
        )
    return header, rows


def time_table(scores: xr.Dataset) -> Rows:
    """CPU time (Table 5.3)."""
    seconds = scores["seconds"].dropna("model")
    rows = [
        [name, *map(_time, seconds.loc[name].values)] for name in seconds["model"].values.tolist()
    ]
    return ["Model", "Build and solve", "A stimulation, after", "Lead field"], rows


def _percent(share: float, digits: int = 1) -> str:
    return f"{100 * share:.{digits}f} %" if np.isfinite(share) else "–"


def _time(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{seconds * 1e3:.0f} ms"
