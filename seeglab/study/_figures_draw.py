"""Bring a patient's figures and report in line with the stored results."""

from dataclasses import dataclass, field

from seeglab import __version__
from seeglab._errors import InputError, listed, warn
from seeglab._progress import track
from seeglab.io._catalog import Catalog
from seeglab.io._files import existing
from seeglab.io._store import Store, text_digest
from seeglab.io._tables import table_bytes
from seeglab.plots._static import FORMATS, render_all
from seeglab.plots._style import use_implant
from seeglab.plots._tabulate import tabulate
from seeglab.study._export import REPORT
from seeglab.study._figures import FIGURES, Figure
from seeglab.study._figures_folder import Drawn, Folder
from seeglab.study._figures_record import Origins
from seeglab.study._graph import collected_warnings
from seeglab.study._open import PatientResults
from seeglab.study._report import write_report

ENDINGS = (*FORMATS, "tsv", "json")
SIMULATED = "Simulated data"
COVERED = ". Any face lies under the slate-grey cover"


@dataclass
class Redrawn:
    """The figures that were drawn, and why each of those that should have been was not."""

    drawn: list[str] = field(default_factory=list)
    problems: dict[str, str] = field(default_factory=dict)


def redraw_patient(catalog: Catalog, name: str, faces: bool) -> Redrawn | None:
    """Every figure in every format, and the report; None for a patient with no results."""
    store = Store(catalog.results / name)
    if store.damaged:
        raise InputError(f"{store.path}: the store's index is damaged; use `seeglab run`.")
    if not any(map(store.current, store.entries)):
        return None
    with store.locked():
        return refresh(PatientResults(catalog, name, store), everything=True, faces=faces)


def refresh(patient: PatientResults, *, everything: bool = False, faces: bool = False) -> Redrawn:
    """Draw `everything`, or else, at the end of a run, what changed, in the formats that it had."""
    store, origins, outcome = patient._store, Origins(patient), Redrawn()
    folder = Folder(store.folder)
    for name, figure in track(FIGURES.items(), "Drawing figures"):
        if not (results := origins.results(figure)):
            folder.drop(name)
            continue
        old = folder.drawn.get(name, Drawn())
        new = Drawn(text_digest([store.entries[stage].key for stage in results]))
        new.version, new.simulated = __version__, patient.simulated
        new.faces = faces and figure.slices
        try:
            new.colours = text_digest(patient._shafts)
            sources = [getattr(patient._inputs, key) for key in figure.inputs]
            for source in filter(None, sources):
                existing(source.path, folder_too=True)
            new.inputs = text_digest([store.digest(file) for file in origins.files(figure)])
            changed = old.results == new.results and old.inputs != new.inputs
            if everything and changed and set(results) - origins.unchanged.keys():
                what = " or ".join(f"`{key}`" for key in figure.inputs)
                raise InputError(f"the {what} has changed since the run; use `seeglab run`.")
            if old == new and not everything and folder.read(name, "png"):
                continue
            endings = [end for end in ENDINGS if everything or end == "png" or end in old.files]
            with collected_warnings():  # the stage that read a file has given them
                files = _files(patient, origins, name, figure, new, endings)
        except Exception as error:  # whatever spoils one figure must not cost the others
            known = isinstance(error, InputError | OSError)
            outcome.problems[name] = str(error) if known else f"{type(error).__name__}: {error}"
            from_last_run = everything and not old.results  # by a version that kept no ledger
            if not (from_last_run or old.may_stand_for(new)):
                folder.drop(name)
            continue
        if files:
            folder.put(name, new, files)
            outcome.drawn.append(name)
        else:
            folder.drop(name)
    write_report(patient, store.folder / REPORT, folder, outcome.problems)
    store.vouch([REPORT, *(f"{folder.path.name}/{name}.png" for name in FIGURES)])
    if everything:
        done = filter(store.current, store.entries)
        with collected_warnings():
            behind = [stage for stage in done if stage not in origins.unchanged]
        if behind:
            warn(
                f"{patient.name}: the inputs, settings or version of {listed(behind)} are not "
                "those of the last run. The figures show that run; `seeglab run` updates them."
            )
    return outcome


def _files(
    patient: PatientResults,
    origins: Origins,
    name: str,
    figure: Figure,
    drawn: Drawn,
    endings: list[str],
) -> dict[str, bytes]:
    """A figure's files by their endings; its caption goes into `drawn`."""
    use_implant(patient._shafts)
    drawing = figure.draw(patient, drawn.faces) if figure.slices else figure.draw(patient)
    if drawing is None:
        return {}
    drawn.caption = drawing.caption + COVERED * (figure.slices and not drawn.faces)
    note = SIMULATED * patient.simulated
    formats = [ending for ending in endings if ending in FORMATS]
    files = render_all(drawing.plot, formats, width=figure.width, note=note)
    if "tsv" in endings:
        table = tabulate(drawing.plot) if drawing.table is None else drawing.table
        files["tsv"] = table_bytes(table.assign(data="simulated") if note else table)
    if "json" in endings:
        files["json"] = origins.record(name, figure, drawn.caption, drawn.faces)
    return files
