"""The figures and tables that hold all of a study's patients."""

import json
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import xarray as xr

from seeglab import __version__
from seeglab.inverse._pooled import pool_conductivities
from seeglab.io._catalog import Catalog
from seeglab.io._files import replacing
from seeglab.io._tables import table_bytes
from seeglab.plots import _cohort, _cohort_tables
from seeglab.plots._static import DPI, FORMATS, WIDTHS, render_all
from seeglab.plots._tabulate import tabulate
from seeglab.study._figures_draw import SIMULATED
from seeglab.study._figures_folder import Drawn, Folder
from seeglab.study._open import Study

COHORT = "@cohort"  # no patient's name can start so
WIDTH = "single"


def redraw_cohort(catalog: Catalog) -> list[str] | None:
    """Write the cohort's tables and figures, and name the figures; None if there is no cohort."""
    if len(catalog.patients) < 2 or not catalog.results.is_dir():
        return None
    study, place = Study(catalog), catalog.results / COHORT
    summary = study.summary
    pooled = pool_conductivities(summary)
    place.mkdir(exist_ok=True)
    for name, table in (
        ("patients", _cohort_tables.patient_frame(summary, pooled)),
        ("pooled", _cohort_tables.pooled_frame(pooled)),
    ):
        with replacing(place / f"{name}.tsv") as file:
            file.write_bytes(table_bytes(table))

    folder, drawn, simulated = Folder(place), [], bool(summary["simulated"].all())
    for name, draw, stage, caption in _figures(summary, pooled):
        plot = draw()
        files = render_all(plot, list(FORMATS), width=WIDTH, note=SIMULATED * simulated)
        table = tabulate(plot).dropna(subset="patient")
        files["tsv"] = table_bytes(table.assign(data="simulated") if simulated else table)
        record = {
            "figure": name,
            "caption": caption,
            "seeglab": __version__,
            "simulated": summary["patient"].values[summary["simulated"].values].tolist(),
            "parameters": {"width_mm": WIDTHS[WIDTH], "dpi": DPI},
            "results": _digests(study, stage),
        }
        files["json"] = (json.dumps(record, indent=2, ensure_ascii=False) + "\n").encode()
        folder.put(name, Drawn(version=__version__, simulated=simulated, caption=caption), files)
        drawn.append(name)
    for name in set(folder.drawn) - set(drawn):
        folder.drop(name)
    return drawn


def _figures(
    summary: xr.Dataset, pooled: xr.Dataset
) -> Iterator[tuple[str, Callable[[], Any], str, str]]:
    """Each figure's name, what draws it, the stage that it shows, and its caption."""
    for tissue in pooled["tissue"].values.tolist():
        one = pooled.sel(tissue=tissue)
        caption = f"The conductivity of {tissue} in each patient, with 95 % intervals. "
        if one["conductivity"].notnull():
            caption += f"Below, {int(one['count'])} patients pooled by random effects, and the "
            caption += "prediction for a new patient. "
        name = "conductivity_" + re.sub(r"\W", lambda sign: f"-{ord(sign[0]):x}", tissue)
        draw = partial(_cohort.forest, summary, pooled, tissue)
        yield name, draw, "fit", caption + _cohort_tables.scale_words(pooled)
    if summary["rdm"].notnull().any():
        caption = "Each patient's median RDM, at fitted and at literature conductivities"
        yield "misfit", partial(_cohort.misfits, summary), "fit", caption
    if summary["self_check"].notnull().any():
        caption = "Each patient's median error in localizing their stimulations, by head model"
        yield "self_check", partial(_cohort.self_checks, summary), "self-check", caption


def _digests(study: Study, stage: str) -> dict[str, str]:
    """Of that stage's result, for each patient whose store could be opened and has one."""
    stores = {name: patient._store for name, patient in study._opened.items()}
    return {
        name: store.entries[stage].digest for name, store in stores.items() if store.current(stage)
    }
