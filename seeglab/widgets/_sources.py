"""One page for localizing a patient's spikes and stimulations."""

from contextlib import suppress
from typing import Any

import ipywidgets as widgets
import xarray as xr

from seeglab._errors import InputError
from seeglab.forward._model import METHODS
from seeglab.inverse._sensors import SENSORS
from seeglab.plots._self_check import model_name
from seeglab.study import _sources
from seeglab.study._graph import collected_warnings
from seeglab.study._settings import method_of
from seeglab.study._sources import OWN, Pick
from seeglab.widgets._controls import Progress, button, picker
from seeglab.widgets._live import load_bokeh
from seeglab.widgets._page import Missing, Text, box, served, show
from seeglab.widgets._panels import needed
from seeglab.widgets._patient_page import PatientPage, stage_warnings
from seeglab.widgets._pickers import stimulation_facts
from seeglab.widgets._sources_panels import SourcePanels

QUICK = "sphere"  # a page with no stored dipole opens on it, since a numerical model takes a while
MAPS = {"None": "", "Statistical": "scan", "MUSIC": "music", "Minimum norm": "minimum-norm"}


def sources(study: Any) -> widgets.Widget:
    """A page that fits a dipole to averaged spikes or a stimulation, and maps it on demand.

    `study` comes from `open_study`. "Use in runs" writes the source's window, sensors and head
    model to the patient's `corrections`, and `seeglab run` then gives the same dipole.
    """
    load_bokeh()
    return SourcesPage(study)


class SourcesPage(PatientPage):
    """Holds the dipole on show, and the patient's head models once they are built."""

    def __init__(self, study: Any) -> None:
        self.source, self.model = picker("Source"), picker("Head model")
        self.sensors, self.map = picker("Sensors", list(SENSORS)), picker("Map", list(MAPS.items()))
        self.window = widgets.FloatRangeSlider(
            description="Window (ms)", step=1, readout_format=".0f"
        )
        self.window.continuous_update = False
        self.window.add_class("seeglab-slider").add_class("seeglab-window")
        self.peak = button("Peak", lambda: self.act(self._set_window, None))
        self.save = None if served() else button("Use in runs", lambda: self.act(self._save))
        self.status, self.progress = Text("caption"), Progress()
        self.views = SourcePanels(self.choice, self.map)
        buttons = box("buttons", [*filter(None, [self.peak, self.save])])
        tools = box(
            "bar", [self.source, self.sensors, self.model, self.window, buttons, self.status]
        )
        super().__init__(
            study, "Source localization", self.views.panels, [tools], progress=self.progress
        )
        self.add_class("seeglab-tall").add_class("seeglab-localizer")
        for panel in self.views.panels:
            panel.subjects.append(lambda: [self.source.value])
        self.follow(self._choose_source, self.source)
        self.follow(self._fit, self.sensors, self.model)
        self.follow(lambda: self._set_window([ms / 1e3 for ms in self.window.value]), self.window)
        self.follow(self._draw_map, self.map)
        self.choose_patient()

    def open_patient(self) -> None:
        patient = self.patient
        tissues, contacts = (needed(patient, stage) for stage in ("tissues", "contacts"))
        self._data: dict[str, xr.Dataset] = {}
        labels = []
        if (spikes := patient.spikes) is not None:
            for name, count in spikes.load()["count"].to_series().items():
                self._data[name] = spikes
                labels.append(f"{name} · mean of {count}")
        if patient.measured is not None:
            facts = stimulation_facts(patient.measured)
            for number, pair in zip(facts["No."], facts["Pair"], strict=True):
                self._data[f"stimulation {number}"] = patient.measured
                labels.append(f"stimulation {number} · {pair}")
        if not labels:
            raise Missing(f"{patient.why_missing('spikes')} {patient.why_missing('measured')}")
        self._models: dict[str, Any] = {}
        self._fits: dict[tuple[str, Pick], xr.Dataset] = {}
        stored = patient.dipoles
        for name in [] if stored is None else stored["source"].values.tolist():
            self._fits[name, _sources.stored_pick(stored, name)] = stored.sel(source=name).load()
        extra = _sources.extra_conductivities(patient.settings)
        self._conductivity = extra if patient.fit is None else patient.fit
        own = method_of("head_model", patient.settings["head_model"])
        self.model.options = [
            (f"{model_name(own)}, as in runs", OWN),
            *((model_name(method), method) for method in METHODS),
        ]
        mri = None
        with suppress(InputError):  # the labels outlive the file that they came from
            mri = patient.mri
        self.views.open(mri, tissues, contacts)
        self.source.options = list(zip(labels, self._data, strict=True))
        self.source.index, self.model.value = 0, OWN if stored is not None else QUICK
        self._choose_source()

    @property
    def pick(self) -> Pick:
        """What the controls say."""
        return Pick(self._window, self.sensors.value, self.model.value)

    def _choose_source(self) -> None:
        source, settings = self.source.value, self.patient.settings
        pick, stored = _sources.pick_of(settings, source), self.patient.dipoles
        self._window, self.sensors.value = pick.window, pick.sensors
        if source in settings["dipoles"] or (stored is not None and source in stored["source"]):
            self.model.value = pick.model
        self.window.disabled = _sources.stimulation_of(source) is not None
        for control in (self.window, self.peak):
            show(control, not self.window.disabled)
        if not self.window.disabled:
            first, last = (
                round(1e3 * float(self._data[source]["time"][n]) * 0.99) for n in (0, -1)
            )
            self.window.min, self.window.max = first, last
        self._fit()

    def _set_window(self, window: list[float] | None) -> None:
        self._window = (window[0], window[1]) if window else None
        self._fit()

    def _head(self) -> Any:
        """The chosen model; building it is the one long step."""
        if (name := self.model.value) not in self._models:
            with self.progress.doing("Building the head model"):
                head = self.patient.tissues, self.patient.contacts
                own = name == OWN
                built = needed(self.patient, "model") if own else _sources.other_model(*head, name)
            self._models[name] = built
        return self._models[name]

    def _fit(self) -> None:
        source, pick, problem = self.source.value, self.pick, ""
        data, self.map.index = self._data[source], 0
        self.dipole: xr.Dataset | None = None
        try:
            if (source, pick) not in self._fits:
                with self.progress.doing("Fitting; a model's first fit solves every contact"):
                    found = _sources.fit_source(
                        source, data, pick, self._head(), self._conductivity
                    )
                self._fits[source, pick] = found
            self.dipole = self._fits[source, pick]
        except (InputError, Missing) as error:
            problem = str(error)
        except BaseException:
            self.views.show(self.patient, source, None, "The fit failed.")
            raise
        spike = not self.window.disabled
        doubts = stage_warnings(self.patient, "spikes") if spike else []
        if self.dipole is not None:
            doubts.append(self.dipole["doubts"].item())
            if spike and pick.window is None:
                self.window.value = [1e3 * float(self.dipole[end]) for end in ("start", "stop")]
        if pick.window:
            self.window.value = [1e3 * time for time in pick.window]
        self.warning.say(" ".join(filter(None, doubts)))
        self.views.show(self.patient, source, self.dipole, problem)
        self.peak.disabled = pick.window is None
        self._say_status()

    def _draw_map(self) -> None:
        source, found, warnings = self.source.value, None, []
        if self.map.value and self.dipole is not None:
            with self.progress.doing("Mapping"), collected_warnings() as warnings:
                try:
                    given = self._data[source], self.dipole, self._head(), self._conductivity
                    found = _sources.map_source(source, *given, self.map.value)
                except (InputError, Missing) as error:
                    warnings.append(str(error))
        self.views.show_map(found, warnings)

    def _save(self) -> None:
        corrections, window = self.patient.corrections, self._window
        own = self.pick._asdict() | {"window": window and list(window)}
        saved = corrections.settings.get("dipoles", {})
        corrections.save_settings("dipoles", **saved | {self.source.value: own})
        self._say_status(f"Saved in corrections/{self.patient.name}/. Apply it with `seeglab run`.")

    def _say_status(self, news: str = "") -> None:
        source, settings = self.source.value, self.patient.settings
        in_runs = source in settings["dipoles"] or not self.window.disabled
        if self.save:
            same = in_runs and self.pick == _sources.pick_of(settings, source)
            self.save.disabled = self.dipole is None or same
        self.status.say(news)
