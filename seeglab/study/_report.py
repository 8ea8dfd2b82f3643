"""A patient's report: one self-contained page with each stage's picture, score and warnings."""

import base64
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from seeglab import __version__
from seeglab._tissues import LITERATURE
from seeglab.io._files import replacing, write_text
from seeglab.plots._conductivity import conductivities
from seeglab.plots._contacts import projections
from seeglab.plots._potentials import agreement, potentials
from seeglab.plots._slices import slices
from seeglab.plots._static import png
from seeglab.plots._traces import traces
from seeglab.study import _inputs
from seeglab.study._open import PatientResults


@dataclass
class Section:
    """Pictures are (file name, caption, plot); a table's first row is its header."""

    title: str
    pictures: list[tuple[str, str, Any]]
    table: list[list[str]] = field(default_factory=list)
    note: str = ""


def write_report(patient: PatientResults, page: Path, figures: Path) -> None:
    """Write the page, and its pictures into the folder `figures`."""
    sections = [section for build in _SECTIONS for section in build(patient)]
    images = {name: png(plot) for section in sections for name, _, plot in section.pictures}
    with replacing(figures) as folder:
        folder.mkdir()
        for name, image in images.items():
            (folder / f"{name}.png").write_bytes(image)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    html = environment.get_template("report.html.j2").render(
        patient=patient,
        stages=patient._store.entries,
        sections=sections,
        images={name: base64.b64encode(image).decode() for name, image in images.items()},
        version=__version__,
    )
    write_text(page, html)


def _conductivity(patient: PatientResults) -> Iterator[Section]:
    fit = patient.fit
    if fit is None:
        return
    planted = _inputs.planted(patient._inputs)
    table = [["Tissue", "S/m", "95 % interval", *["Planted"] * bool(planted), "Literature"]]
    for name in fit["tissue"].values.tolist():
        one = fit.sel(tissue=name)
        interval = "held fixed" if one["fixed"] else f"{one['lower']:.3g} to {one['upper']:.3g}"
        known = [f"{v[name]:.3g}" if name in v else "" for v in (planted, LITERATURE) if v]
        table.append([name, f"{one['conductivity']:.3g}", interval, *known])
    note = (
        "The recordings give ratios of conductivities; the values held fixed set the scale. "
        f"The model misses the measured patterns by a median RDM of {fit['rdm'].median():.1%}, "
        f"against {fit['rdm_literature'].median():.1%} at literature values."
    )
    pictures = [
        ("conductivity", "Fitted conductivities", conductivities(fit, planted=planted)),
        (
            "agreement",
            "Every coefficient against the fitted model",
            agreement(fit["measured"], fit["modelled"]),
        ),
    ]
    yield Section("Conductivities", pictures, table, note)


def _signals(patient: PatientResults) -> Iterator[Section]:
    measured, fit = patient.measured, patient.fit
    if measured is None:
        return
    # The stimulation of median quality: the best one would flatter the result.
    ranked = measured["stimulation"].values[np.argsort(measured["quality"].values)]
    number = int(ranked[len(ranked) // 2])
    parts = next(parts for parts in patient.recordings if number in parts["stimulation"])
    if fit is not None and number in fit["stimulation"]:
        pattern = potentials(fit["measured"], fit["modelled"], number)
    else:
        pattern = potentials(measured["coefficient"], None, number)
    pictures = [
        (
            "separation",
            f"Stimulation {number}, of median quality, before and after",
            traces(parts, number),
        ),
        ("potentials", f"The potentials of stimulation {number}", pattern),
    ]
    yield Section("Signals", pictures)


def _contacts(patient: PatientResults) -> Iterator[Section]:
    if patient.contacts is not None:
        plot = projections(patient.contacts, tissues=patient.tissues)
        yield Section("Contacts", [("contacts", "The implant from three sides", plot)])


def _registration(patient: PatientResults) -> Iterator[Section]:
    if patient.ct_to_mri is not None and patient.mri is not None:
        plot = slices(patient.mri, ct=patient.ct, ct_to_mri=patient.ct_to_mri)
        caption = "The CT's bone over the MRI: it should follow the dark band under the scalp"
        yield Section("Registration", [("registration", caption, plot)])


def _tissues(patient: PatientResults) -> Iterator[Section]:
    if patient.tissues is not None:
        plot = slices(patient.mri, tissues=patient.tissues)
        yield Section("Tissues", [("tissues", "The tissues of the head model", plot)])


def _prediction(patient: PatientResults) -> Iterator[Section]:
    if patient.predicted is not None:
        number = int(patient.predicted["stimulation"][0])
        plot = potentials(None, patient.predicted, number)
        caption = f"Modelled potentials of stimulation {number}; potentials.tsv holds them all"
        yield Section("Prediction", [("prediction", caption, plot)])


_SECTIONS: tuple[Callable[[PatientResults], Iterator[Section]], ...] = (
    _conductivity,
    _signals,
    _contacts,
    _registration,
    _tissues,
    _prediction,
)
