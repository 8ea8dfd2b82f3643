"""One page for exploring, and redoing, a patient's conductivity fit."""

from contextlib import nullcontext, suppress
from typing import Any

import ipywidgets as widgets
import numpy as np
import xarray as xr

import seeglab
from seeglab._errors import InputError
from seeglab._tissues import LITERATURE
from seeglab.inverse._comparer import Comparer
from seeglab.inverse._lasting import lasting, number_of
from seeglab.plots import _fit_tables as words
from seeglab.plots._potentials import live_curves, potentials
from seeglab.study._graph import collected_warnings
from seeglab.study._quick_model import quick_model
from seeglab.widgets._conductivity_panels import FitPanels, PairsPanel, TissueSliders
from seeglab.widgets._controls import Progress, Switches, button
from seeglab.widgets._live import load_bokeh
from seeglab.widgets._page import Missing, Panel, Text, box, served
from seeglab.widgets._panels import holds, needed, potentials_plot
from seeglab.widgets._patient_page import PatientPage, stage_warnings
from seeglab.widgets._pickers import ContactPicker, StimulationPicker

FUNCTION = "fit_conductivity"
HINT = "Move a slider to see how a tissue shapes the potentials."
RATIOS = "Each slider spans the published values. Only ratios count here, as the gain is fitted."
ON_THE_DOTS = "A good model runs through the dots, and leaves a flat residual."


def conductivity(study: Any) -> widgets.Widget:
    """A page that moves the modelled potentials with a slider per tissue, and judges the fit.

    `study` comes from `open_study`. Stimulations can be left out and the fit redone;
    "Use in runs" writes that choice to the patient's `corrections`. A served page has neither
    that nor the ranking of pairs, which can take minutes.
    """
    load_bokeh()
    return ConductivityPage(study)


class ConductivityPage(PatientPage):
    """Holds the fit on show, which is the stored one until the first refit."""

    def __init__(self, study: Any) -> None:
        self.stimulation, self.progress = StimulationPicker(), Progress()
        self.marker, self.plot = ContactPicker(self.choice), potentials_plot(self.choice, 255)
        self.sliders = TissueSliders(lambda: self.act(self._move))
        self.switches = Switches(lambda *_: self.act(self._say_status))
        self.reset = button("Back to the fit", lambda: self.act(self._to_fit))
        self.refit = button("Refit", lambda: self.act(self._refit))
        self.save = None if served() else button("Use in runs", lambda: self.act(self._save))
        self.status, self.score = Text("caption"), Text("score")
        self.results = FitPanels(self.choice, self._take_stimulation)
        self.pairs = None if served() else PairsPanel(lambda: self.act(self._rank))
        self.shafts = Panel("potentials", "Potentials", [self.plot])
        self.tissues = Panel(
            "tissue-sliders",
            "Conductivities (S/m)",
            [box("stack", [self.sliders, self.score, Text("caption", RATIOS)])],
            [self.reset],
        )
        self.chosen = Panel(
            "chosen",
            "Stimulations in the fit",
            [box("stack", [self.switches, self.status])],
            [box("buttons", [*filter(None, [self.refit, self.save])])],
        )
        panels = [self.shafts, self.tissues, *self.results.panels, self.chosen, self.pairs]
        super().__init__(
            study,
            "Conductivity",
            [*filter(None, panels)],
            [box("bar", [self.stimulation, self.marker, Text("caption", HINT)])],
            progress=self.progress,
        )
        self.add_class("seeglab-tall")
        self.stimulation.names_files_of(self.shafts)
        self.follow(self._choose_stimulation, self.stimulation.choice)
        self.follow(self._draw_landscape, self.results.plane)
        self.follow_choice(self._mark)
        self.choose_patient()

    def open_patient(self) -> None:
        fit, self.measured = needed(self.patient, "fit"), needed(self.patient, "measured")
        with self.progress.doing("Opening the head model"), collected_warnings():
            self.model = quick_model(self.patient) or needed(self.patient, "model")
            self._comparer = Comparer(self.model, self.measured)
        self.marker.offer(self._comparer.measured["contact"].values.tolist())
        ends = (self.measured[name].values.tolist() for name in ("stimulation", "anode", "cathode"))
        self._numbers = {f"{n} {a}–{c}": n for n, a, c in zip(*ends, strict=True)}
        self._left_out = [n for n in self._numbers.values() if not holds(fit, n)]
        self.switches.offer({name: n in self._left_out for name, n in self._numbers.items()})
        self.stimulation.offer(self.measured)
        self._show(fit, stage_warnings(self.patient, "fit"))
        if any(holds(fit, number) for number in self._excluded(int)):
            self._say_status("This fit is older than the saved choice; use `seeglab run`.")

    def _show(self, fit: xr.Dataset, warnings: list[str]) -> None:
        self.fit, self._fit_rdm = fit, float(fit["rdm"].median())
        self.warning.say(" ".join(warnings))
        self._to_fit()
        self.results.update(fit, self.model, self.patient.planted)
        self._draw_landscape()
        if self.pairs:
            self.pairs.update(fit)
        self._say_status()

    def _fitted_values(self) -> dict[str, float]:
        number = self.stimulation.choice.value
        own = words.per_stimulation(self.fit) and holds(self.fit, number)
        return words.typical(self.fit.sel(stimulation=number) if own else self.fit)

    def _to_fit(self) -> None:
        self._fitted = self._fitted_values()
        self.sliders.offer(self._fitted, words.fitted_tissues(self.fit))
        self._draw()

    def _choose_stimulation(self) -> None:
        if words.per_stimulation(self.fit):
            self._to_fit()
        else:
            self._draw()

    def _take_stimulation(self, number: int) -> None:
        self.stimulation.choice.value = number

    def _mark(self) -> None:
        self._draw()
        self.results.mark()

    def _draw(self) -> None:
        self._drawn = False
        self._move()

    def _move(self) -> None:
        """Lay the model at the sliders' values over the data."""
        values, measured = self.sliders.values, self._comparer.measured
        number, numbers = self.stimulation.choice.value, measured["stimulation"].values.tolist()
        drawn, self._drawn, score = self._drawn, False, ""
        self.reset.disabled = values == self._fitted
        with self.shafts.drawing():
            if number not in numbers:
                raise Missing("This stimulation has too few usable contacts in the head model.")
            instant = self._comparer.instant(values)
            waiting = nullcontext() if instant else self.progress.doing("Solving the head model")
            with waiting, collected_warnings():
                volts, rdm = self._comparer.at(values)
            row, chosen = numbers.index(number), self.choice.now

            def whole() -> Any:
                modelled = measured.copy(data=volts)
                return potentials(measured, modelled, number, live=True, chosen=chosen)

            if drawn:
                names = measured["contact"].values.tolist()
                self.plot.bend(live_curves(names, measured.values[row], volts[row]), whole)
            else:
                self.plot.draw(whole())
            fitted = np.isin(numbers, self.fit["stimulation"].values)
            self.shafts.caption.say(ON_THE_DOTS if fitted[row] else "Not in the fit.")
            score, self._drawn = words.match_now(rdm[row], rdm[fitted], self._fit_rdm), True
        self.score.say(score)

    def _draw_landscape(self) -> None:
        with self.progress.doing("Mapping the misfit"), collected_warnings():
            self.results.draw_landscape(self.model, self.measured, self.fit)

    def _switched_off(self) -> list[int]:
        return [self._numbers[name] for name, one in self.switches.buttons.items() if one.value]

    def _refit(self) -> None:
        left_out = self._switched_off()
        keywords = self.patient.settings[FUNCTION] | {"exclude": [*left_out, *self._excluded(str)]}
        if set(keywords.get("fixed", ())) - set(LITERATURE):
            # Given a lesion's value, a run works out for itself what else stays fixed.
            keywords["fixed"] = self.patient.fit.attrs["fixed"]
        with self.progress.doing("Fitting"), collected_warnings() as warnings:
            try:
                fit = seeglab.fit_conductivity(self.model, self.measured, **keywords)
            except InputError as error:
                return self._say_status(f"{error} The last fit is still on show.")
        self._left_out = left_out
        self._show(fit, warnings)

    def _save(self) -> None:
        corrections = self.patient.corrections
        saved = corrections.settings.get(FUNCTION, {})
        exclude = [*(lasting(n, self.measured) for n in self._left_out), *self._excluded(str)]
        corrections.save_settings(FUNCTION, **saved | {"exclude": exclude})
        self._say_status(f"Saved in corrections/{self.patient.name}/. Apply it with `seeglab run`.")

    def _say_status(self, news: str = "") -> None:
        waiting = self._switched_off() != self._left_out
        # Only a choice that has been seen to fit can be saved.
        refitted = self.fit is not self.patient.fit
        if self.save:
            self.save.disabled = waiting or not refitted or self._left_out == self._excluded(int)
        self.chosen.caption.say("Click one to leave it out, then refit.")
        self.status.say(news or ("Refit to apply this." if waiting else words.outliers(self.fit)))

    def _rank(self) -> None:
        if self.pairs:
            with self.progress.doing("Trying every pair"), collected_warnings():
                self.pairs.rank(self.patient, self.fit)

    def _excluded(self, kind: type) -> list[Any]:
        """What the next run leaves out: stimulations (`int`) or contacts (`str`)."""
        given = self.patient.settings[FUNCTION].get("exclude") or []
        several = []
        for one in given if isinstance(given, list) else [given]:
            with suppress(InputError):  # a stimulation that is gone fails the run, which says so
                several.append(number_of(one, self.measured) if isinstance(one, dict) else one)
        return sorted({one for one in several if isinstance(one, kind)})
