"""A cohort in words and tables."""

import numpy as np
import pandas as pd
import xarray as xr

from seeglab.inverse._pooled import ESTIMATES, VALUES
from seeglab.plots._fit_tables import _span
from seeglab.plots._model_tables import Rows
from seeglab.plots._self_check import model_name

UNDETERMINED = ("not determined", "on a bound")
NOTES = {"failed": "Failed", "warnings": "Warning", "skipped": "Skipped"}


def labels(summary: xr.Dataset) -> list[str]:
    """The patients' names; among real patients, a simulated one says so."""
    marked = summary["simulated"].values & ~summary["simulated"].values.all()
    names = zip(summary["patient"].values.tolist(), marked.tolist(), strict=True)
    return [name + " (simulated)" * mark for name, mark in names]


def scale_words(pooled: xr.Dataset) -> str:
    """Such as "Ratios to grey; grey is set to 0.33 S/m"."""
    held = [f"; {name} is set to {value:.3g} S/m" for name, value in pooled.attrs["fixed"].items()]
    return pooled.attrs["scale"].capitalize() + "".join(held)


def pooled_table(pooled: xr.Dataset) -> Rows:
    """A row for each fitted tissue."""
    rows = []
    for tissue in pooled["tissue"].values.tolist():
        one = pooled.sel(tissue=tissue)
        value, *ends = (float(one[name]) for name in ESTIMATES)
        cells = ["too few patients", "–", "–", "–"]
        if np.isfinite(value):
            spread = f"{np.expm1(float(one['spread'])):.1%}".replace("%", " %")
            cells = [f"{value:.3g}", _span(*ends[:2]), spread, _span(*ends[2:])]
        reasons = one["left_out"].to_series().value_counts().drop("", errors="ignore")
        out = ", ".join(f"{count} {reason}" for reason, count in reasons.items())
        rows.append([tissue, f"{int(one['count'])} of {pooled.sizes['patient']}", *cells, out])
    header = ["Tissue", "Patients", "Pooled S/m", "95 % interval", "Spread between patients"]
    return [*header, "A new patient (95 %)", "Left out"], rows


def pooled_frame(pooled: xr.Dataset) -> pd.DataFrame:
    """The same as numbers."""
    frame = pooled[["count", *ESTIMATES, "spread"]].to_dataframe().reset_index()
    kind = "simulated" if pooled.attrs["simulated"] else "real"
    return frame.assign(scale=scale_words(pooled), data=kind)


def flags(summary: xr.Dataset, pooled: xr.Dataset) -> dict[str, list[str]]:
    """Columns with a cell for each patient, which is empty where there is nothing to say."""

    def counts(numbers: list[int]) -> list[str]:
        return [str(number or "") for number in numbers]

    lines = {name: [text.splitlines() for text in summary[name].values] for name in NOTES}
    return {
        "Patient": labels(summary),
        "Results": [text.split(";")[0].split(". ")[0] for text in summary["problem"].values],
        "Failed": [", ".join(line.split(": ")[0] for line in own) for own in lines["failed"]],
        "Skipped": counts([len(own) for own in lines["skipped"]]),
        "Warnings": counts([len(own) for own in lines["warnings"]]),
        "Undetermined": _tissues(summary["verdict"].isin(UNDETERMINED)),
        "Far from the others": _tissues(pooled["outlier"]),
        "Outlying contacts": counts(summary["outlier_contacts"].values.tolist()),
        "Outlying stimulations": counts(summary["outlier_stimulations"].values.tolist()),
    }


def _tissues(chosen: xr.DataArray) -> list[str]:
    return [", ".join(chosen["tissue"].values[row]) for row in chosen.values]


def patient_table(summary: xr.Dataset, pooled: xr.Dataset, name: str) -> Rows:
    """All that the summary says of one patient."""
    one, own = summary.sel(patient=name), pooled.sel(patient=name)
    rows = [["Results", one["problem"].item()], ["Scale", one["scale"].item()]]
    for tissue in pooled["tissue"].values.tolist():
        value, lower, upper = (float(one[key].sel(tissue=tissue)) for key in VALUES)
        verdict, why = (a.sel(tissue=tissue).item() for a in (one["verdict"], own["left_out"]))
        span = f" ({_span(lower, upper)})" if 0 < lower < upper < np.inf else ""
        fate = f"; not pooled: {why}" if why not in ("", verdict) else ""
        if weight := float(own["weight"].sel(tissue=tissue)):
            fate = f"; {100 * weight:.1f} % of the weight"
        rows.append([tissue, f"{value:.3g} S/m{span}, {verdict}{fate}" if verdict else ""])
    if np.isfinite(one["rdm"]):
        fitted, usual = (100 * float(one[key]) for key in ("rdm", "rdm_literature"))
        rows.append(["RDM", f"{fitted:.1f} % fitted, {usual:.1f} % at literature values"])
    errors = one["self_check"].to_series().dropna().items()
    rows.append(["Self-check", ", ".join(f"{model_name(str(m))} {mm:.1f} mm" for m, mm in errors)])
    rows += [[title, line] for key, title in NOTES.items() for line in one[key].item().splitlines()]
    return ["About", "Finding"], [row for row in rows if row[1]]


def patient_frame(summary: xr.Dataset, pooled: xr.Dataset) -> pd.DataFrame:
    """A row for each patient, with values as fitted. Messages may hold paths, so none is here."""
    columns = {
        "patient": summary["patient"].values,
        "data": np.where(summary["simulated"], "simulated", "real"),
    }
    columns |= {name: summary[name].values for name in ("scale", "reference_conductivity")}
    for tissue in pooled["tissue"].values.tolist():
        for source, names in ((summary, (*VALUES, "verdict")), (pooled, ("weight", "left_out"))):
            columns |= {
                f"{tissue}_{name}": source[name].sel(tissue=tissue).values for name in names
            }
    for name in ("stimulations", "rdm", "rdm_left_out", "rdm_literature"):
        columns[name] = summary[name].values
    for model in summary["model"].values.tolist():
        columns[f"self_check_{model}_mm"] = summary["self_check"].sel(model=model).values
    _, *said = flags(summary, pooled).items()
    return pd.DataFrame(columns | {title.lower().replace(" ", "_"): cells for title, cells in said})
