"""A patient's report: one self-contained page with each stage's picture, score and warnings."""

import base64
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from seeglab import __version__
from seeglab.io._files import replacing, write_text
from seeglab.plots import _fit_tables as words
from seeglab.plots._conductivity import conductivities
from seeglab.plots._contacts import projections
from seeglab.plots._potentials import agreement, potentials
from seeglab.plots._residuals import by_stimulation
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
    header, rows = words.fit_table(fit, planted)
    fixed = words.what_is_fixed(fit)
    note = f"{fixed}. The fitted values hold only at this scale. {words.how_it_predicts(fit)}"
    pictures = [
        ("conductivity", "Fitted conductivities", conductivities(fit, planted=planted)),
        (
            "agreement",
            f"Every coefficient against the fitted model. {fixed}",
            agreement(fit["measured"], fit["modelled"]),
        ),
        ("misfit", f"The misfit of each stimulation. {fixed}", by_stimulation(fit)),
    ]
    yield Section("Conductivities", pictures, [header, *rows], f"{note} {words.outliers(fit)}")
    if words.per_stimulation(fit):
        header, rows = words.stimulation_table(fit)
        yield Section("Conductivities by stimulation", [], [header, *rows], f"{fixed}.")


def _signals(patient: PatientResults) -> Iterator[Section]:
    measured, fit = patient.measured, patient.fit
    if measured is None:
        return
    # The stimulation of median quality: the best one would flatter the result.
    ranked = measured["stimulation"].values[np.argsort(measured["quality"].values)]
    number = int(ranked[len(ranked) // 2])
    parts = next(parts for parts in patient.recordings if number in parts["stimulation"])
    caption = f"The potentials of stimulation {number}"
    if fit is not None and number in fit["stimulation"]:
        caption += f". {words.what_is_fixed(fit)}"
        pattern = potentials(fit["measured"], fit["modelled"], number)
    else:
        pattern = potentials(measured["coefficient"], None, number)
    pictures = [
        (
            "separation",
            f"Stimulation {number}, of median quality, before and after",
            traces(parts, number),
        ),
        ("potentials", caption, pattern),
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
        if patient.fit is not None:
            caption += f". {words.what_is_fixed(patient.fit)}"
        yield Section("Prediction", [("prediction", caption, plot)])


_SECTIONS: tuple[Callable[[PatientResults], Iterator[Section]], ...] = (
    _conductivity,
    _signals,
    _contacts,
    _registration,
    _tissues,
    _prediction,
)
