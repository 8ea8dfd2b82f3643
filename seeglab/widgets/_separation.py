"""One page for trying separation methods on one stimulation at a time."""

from contextlib import suppress
from typing import Any

import ipywidgets as widgets
import xarray as xr

import seeglab
from seeglab import _names
from seeglab._errors import InputError
from seeglab.io._corrections import contact_names
from seeglab.plots import _style
from seeglab.signals._components import switched
from seeglab.signals._montage import MONTAGES
from seeglab.signals._separate import METHODS
from seeglab.study._settings import method_of
from seeglab.study._signal_stages import among
from seeglab.study._switches import as_saved, is_about, saved_for
from seeglab.study._trial import Trial, marked_in_file, try_separation
from seeglab.widgets import _separation_panels as panels
from seeglab.widgets._controls import Progress, button, picker
from seeglab.widgets._live import load_bokeh
from seeglab.widgets._page import Page, Text, box, served, show
from seeglab.widgets._panels import holds, stimulations
from seeglab.widgets._pickers import ContactPicker, StimulationPicker, patient_picker

SAVE = "Save for runs"


def separation(study: Any) -> widgets.Widget:
    """A page that shows how each method separates each stimulation of `study`, in any montage.

    It has traces, spectra, a spectrogram, components, bad contacts and a comparison of methods.
    `study` comes from `open_study`. Nothing is written but by the Save button, which puts the
    method, the bad contacts and the stimulation's component switches in `corrections/`, where the
    next `seeglab run` finds them.
    """
    return SeparationPage(study)


class SeparationPage(Page):
    """Holds what the person has chosen, and redraws the panels that a choice affects."""

    def __init__(self, study: Any) -> None:
        load_bokeh()
        self.study = study
        self.patient: Any = None
        self.stored: Any = None  # the stimulation on show
        self.marked: list[str] = []
        self._switches: dict[str, bool] = {}
        self._trials: dict[str, Trial] = {}
        self._failures: dict[str, str] = {}
        self.patients, self.stimulations = patient_picker(study.patients), StimulationPicker()
        self.method, self.montage = (
            picker("Method", list(METHODS)),
            picker("Montage", list(MONTAGES)),
        )
        self.marker = ContactPicker(self.choice)
        self.save = None if served() else button(SAVE, lambda: self.act(self._save))
        self._badge, self.status, self.warning = Text("badge"), Text("caption"), Text("warning")
        self.note, self.progress = Text("note"), Progress()
        self.traces, self.spectra = panels.Traces(self.choice), panels.Spectra(list(METHODS))
        self.components = panels.Components(lambda *click: self.act(self._switch, *click))
        self.bad = panels.BadContacts(lambda *click: self.act(self._mark, *click))
        self.comparison = panels.Comparison(lambda: self.act(self._try_every_method))
        self.panels = [self.traces, self.components, self.spectra, self.comparison, self.bad]
        tools = [self.method, self.montage, self.marker, self.status, self.save]
        self._tools = box("bar", [*filter(None, tools)])
        super().__init__(
            "Separation",
            [self._badge, self.patients, self.stimulations],
            self.panels,
            [self._tools, self.progress, self.warning, self.note],
        )
        self.add_class("seeglab-tall")
        self.stimulations.names_files_of(*self.panels)
        self.follow(self._open_patient, self.patients)
        self.follow(self._open_stimulation, self.stimulations.choice)
        self.follow(self._draw_anew, self.method)
        self.follow(self._draw_signals, self.montage)
        self.follow_choice(self._draw_choice)
        self.follow(self._draw_spectra, self.spectra.rival, self.spectra.part)
        self.follow(self._draw_marks, self.bad.shaft)
        self.act(self._open_patient)

    def _open_patient(self) -> None:
        self._clear()
        self.stimulations.offer(None)
        self.patient = self.study[self.patients.value]
        _style.use_implant(self.patient._shafts)
        self._badge.say("Simulated patient" if self.patient.simulated else "")
        method, self.marked, _ = self._saved()
        self.method.value = method if method in METHODS else next(iter(METHODS))
        self.stimulations.offer(stimulations(self.patient) if self.patient.recordings else None)
        recorded = [name for one in self.patient.recordings for name in one["contact"].values]
        self.marker.offer(list(map(str, recorded)))
        self._open_stimulation()

    def _clear(self) -> None:
        self.stored, self._trials, self._failures = None, {}, {}
        self.note.say("")
        self.warning.say("")
        for part in (self._tools, *self.panels):
            show(part, False)

    def _open_stimulation(self) -> None:
        number = self.stimulations.choice.value
        parts = next((one for one in self.patient.recordings if holds(one, number)), None)
        if parts is None:
            self._clear()
            self.note.say(self.patient.why_missing("parts"))
            return
        self._trials, self._failures = {}, {}
        try:
            self.stored = (
                parts.sel(stimulation=number)
                .compute()
                .dropna("time", how="all", subset=["voltage"])
            )
        except Exception:
            self._clear()
            raise
        for part in (self._tools, *self.panels):
            show(part, True)
        self._draw_anew()

    def _saved(self) -> tuple[str, list[str], dict[str, Any]]:
        """The method, the bad contacts and the options that the next run would use."""
        keywords = self.patient.settings["separate"]
        options = {key: value for key, value in keywords.items() if key not in ("method", "bad")}
        return method_of("separate", keywords), list(keywords.get("bad") or []), options

    def trial(self, method: str | None = None, done: int = 0, total: int = 1) -> Trial:
        """This stimulation by `method`, or by the chosen one; each is worked out once."""
        method = method or self.method.value
        if method not in self._trials:
            saved, _, options = self._saved()
            with self.progress.doing(f"Separating by {method}", done, total):
                own = options if method == saved else {}
                self._trials[method] = try_separation(self.stored, method, self.marked, own)
        return self._trials[method]

    def view(self, method: str | None = None) -> xr.Dataset:
        """What is drawn: a trial in the chosen montage, with the components as switched."""
        trial = self.trial(method)
        parts = trial.parts
        if method is None and self._switches:
            parts = switched(parts, trial.components, self._switches)
        return seeglab.montage(parts, self.montage.value)

    def _switch(self, component: str, removed: bool) -> None:
        self._switches[component] = removed
        if removed == self.trial().components["removed"].sel(component=component):
            del self._switches[component]
        self._say_status()
        self._draw_components()
        self._draw_signals()

    def _mark(self, contact: str, bad: bool) -> None:
        others = [name for name in self.marked if not _names.match([name], [contact])]
        self.marked = contact_names([*others, contact] if bad else others, "The bad contacts")
        self._trials, self._failures = {}, {}
        self._draw_anew()

    def _try_every_method(self) -> None:
        for done, method in enumerate(METHODS):
            try:
                self.trial(method, done, len(METHODS))
            except InputError as error:
                self._failures[method] = str(error)
            self._draw_comparison()

    def _save(self) -> None:
        corrections, method = self.patient.corrections, self._saved()[0]
        if method != self.method.value:
            corrections.save_settings("separate", method=self.method.value)
        corrections.save_bad_contacts(set(self.marked) - set(self._from_settings()))
        others = [one for one in corrections._switches if not is_about(one, self.stored)]
        own = [as_saved(self.trial().parts, self._switches)] if self._switches else []
        corrections._save_switches(others + own)
        self._say_status()
        self.status.say(f"Saved in corrections/{self.patient.name}/. Apply it with `seeglab run`.")

    def _from_settings(self) -> list[str]:
        """Contacts that a setting calls bad; only editing its file takes them back."""
        return sorted(set(self._saved()[1]) - set(self.patient.corrections.bad_contacts))

    def _saved_switches(self) -> dict[str, bool]:
        own = [one for one in self.patient.corrections._switches if is_about(one, self.stored)]
        return saved_for(self.trial().parts, own) if own else {}

    def _say_status(self) -> None:
        saved = self._saved()[:2] == (self.method.value, self.marked)
        saved = saved and self._switches == self._saved_switches()
        if self.save:
            self.save.disabled = saved
        self.status.say("" if saved else "Not saved; tried on this stimulation only.")

    def _draw_choice(self) -> None:
        if self.stored is not None:
            self._draw_signals()
            self.bad.show_shaft(self.choice.shaft)
            self._draw_marks()

    def _draw_anew(self) -> None:
        self._switches = {}
        with suppress(InputError):  # the panels say why a method fails
            self._switches = self._saved_switches()
        self._say_status()
        self.warning.say("")
        self._draw_signals()
        self._draw_components()
        self._draw_marks()
        self._draw_comparison()
        if self.method.value in self._trials:
            self.warning.say(" ".join(self.trial().warnings))

    def _draw_signals(self) -> None:
        self._draw_traces()
        self._draw_spectra()

    def _draw_traces(self) -> None:
        with self.traces.drawing():
            self.traces.update(self.view())

    def _draw_spectra(self) -> None:
        with self.spectra.drawing():
            rival = self.spectra.rival.value
            self.spectra.update(self.view(), self.view(rival) if rival else None, self.choice.now)
        if rival:
            self._draw_comparison()

    def _draw_components(self) -> None:
        with self.components.drawing():
            trial = self.trial()
            with self.progress.doing("Finding the components"):
                self.components.update(trial.components, self._switches)

    def _draw_marks(self) -> None:
        with self.bad.drawing():
            names = self.stored["contact"].values
            in_file = names[marked_in_file(self.stored)].tolist()
            fixed = self._from_settings()
            locked = [name for name in names.tolist() if name in in_file or among(fixed, [name])]
            self.bad.update(self.stored, self.marked, locked)

    def _draw_comparison(self) -> None:
        with self.comparison.drawing():
            self.comparison.update(self._trials, self._failures)
