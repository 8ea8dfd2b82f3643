"""One page for exploring, and redoing, a patient's conductivity fit."""

from typing import Any

import ipywidgets as widgets
import xarray as xr

import seeglab
from seeglab._errors import InputError
from seeglab._tissues import LITERATURE
from seeglab.inverse._views import overlay
from seeglab.plots import _fit_tables as words
from seeglab.plots._model_tables import _percent
from seeglab.plots._potentials import potentials
from seeglab.study._graph import collected_warnings
from seeglab.widgets._conductivity_panels import FitPanels, TissueSliders
from seeglab.widgets._controls import Progress, Switches, Table, button
from seeglab.widgets._live import LivePlot, load_bokeh
from seeglab.widgets._page import Missing, Panel, Text, box, show
from seeglab.widgets._panels import holds, needed
from seeglab.widgets._patient_page import PatientPage, stage_warnings
from seeglab.widgets._pickers import StimulationPicker

FUNCTION = "fit_conductivity"
BEST_PAIRS = 6  # rows on show
ASK = "Which pairs would narrow the intervals most? Every pair is solved, which can take minutes."
NO_RANKING = "Ranking needs a joint Gauss-Newton fit."


def conductivity(study: Any) -> widgets.Widget:
    """A page that moves the modelled potentials with a slider per tissue, and judges the fit.

    `study` comes from `open_study`. Stimulations can be left out and the fit redone;
    "Use in runs" writes that choice to the patient's `corrections`.
    """
    load_bokeh()
    return ConductivityPage(study)


class ConductivityPage(PatientPage):
    """Holds the fit on show, which is the stored one until the first refit."""

    def __init__(self, study: Any) -> None:
        self.stimulation, self.progress = StimulationPicker(), Progress()
        self.sliders, self.plot = TissueSliders(lambda: self.act(self._draw)), LivePlot(235)
        self.switches = Switches(lambda *_: self.act(self._say_status))
        self.reset = button("Back to the fit", lambda: self.act(self._to_fit))
        self.refit = button("Refit", lambda: self.act(self._refit))
        self.save = button("Use in runs", lambda: self.act(self._save))
        self.rank = button("Rank pairs", lambda: self.act(self._rank))
        self.status, self.score, self.ranking = Text("caption"), Text("caption"), Table()
        self.results, self.advice = FitPanels(), Text("caption")
        self.follow(self._draw_landscape, self.results.plane)
        self.shafts = Panel("potentials", "Potentials", [self.plot], [self.stimulation])
        self.tissues = Panel(
            "tissue-sliders",
            "Tissues (S/m)",
            [box("stack", [self.sliders, self.score])],
            [self.reset],
        )
        self.chosen = Panel(
            "chosen",
            "Stimulations in the fit",
            [box("stack", [self.switches, self.status])],
            [box("buttons", [self.refit, self.save])],
        )
        self.pairs = Panel(
            "pairs", "Stimulate next", [box("stack", [self.advice, self.ranking])], [self.rank]
        )
        super().__init__(
            study,
            "Conductivity optimization",
            [self.shafts, self.tissues, *self.results.panels, self.chosen, self.pairs],
            [box("floating", [self.progress])],
        )
        self.follow(self._choose_stimulation, self.stimulation.choice)
        self.choose_patient()

    def open_patient(self) -> None:
        fit, self.measured = needed(self.patient, "fit"), needed(self.patient, "measured")
        with self.progress.doing("Opening the head model"), collected_warnings():
            self.model = needed(self.patient, "model")
        ends = (self.measured[name].values.tolist() for name in ("stimulation", "anode", "cathode"))
        self._numbers = {f"{n} {a}–{c}": n for n, a, c in zip(*ends, strict=True)}
        self._left_out = [n for n in self._numbers.values() if not holds(fit, n)]
        self.switches.offer({name: n in self._left_out for name, n in self._numbers.items()})
        self.stimulation.offer(self.measured)
        self._show(fit, stage_warnings(self.patient, "fit"))
        if any(holds(fit, number) for number in self._excluded(int)):
            self._say_status("This fit is older than the saved choice; use `seeglab run`.")

    def _show(self, fit: xr.Dataset, warnings: list[str]) -> None:
        self.fit = fit
        self.warning.say(" ".join(warnings))
        self._to_fit()
        self.results.update(fit, self.model, self.patient.planted)
        self._draw_landscape()
        with self.pairs.drawing():
            show(self.ranking, False)
            self.rank.disabled = "correlation" not in fit
            self.advice.say(NO_RANKING if self.rank.disabled else ASK)
        self._say_status()

    def _fitted_values(self) -> dict[str, float]:
        number = self.stimulation.choice.value
        own = words.per_stimulation(self.fit) and holds(self.fit, number)
        return words.typical(self.fit.sel(stimulation=number) if own else self.fit)

    def _to_fit(self) -> None:
        self.sliders.offer(self._fitted_values(), words.fitted_tissues(self.fit))
        self._draw()

    def _choose_stimulation(self) -> None:
        if words.per_stimulation(self.fit):
            self._to_fit()
        else:
            self._draw()

    def _draw(self) -> None:
        number = self.stimulation.choice.value
        score = ""
        with self.shafts.drawing(), collected_warnings():
            self.reset.disabled = self.sliders.values == self._fitted_values()
            seen = overlay(self.model, self.measured, self.sliders.values)
            if not holds(seen, number):
                raise Missing("This stimulation has too few usable contacts in the head model.")
            self.plot.draw(potentials(seen["measured"], seen["modelled"], number, live=True))
            self.shafts.caption.say("" if holds(self.fit, number) else "Not in the fit.")
            rdm = seen["rdm"].reindex(stimulation=self.fit["stimulation"].values)
            score = (
                f"RDM {_percent(float(seen['rdm'].loc[number]))} for this stimulation; median "
                f"{_percent(float(rdm.median()))} over all, against "
                f"{_percent(float(self.fit['rdm'].median()))} at the fit. "
                f"{words.what_is_fixed(self.fit)}."
            )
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
        exclude = [*self._left_out, *self._excluded(str)]
        corrections.save_settings(FUNCTION, **saved | {"exclude": exclude})
        self._say_status(f"Saved in corrections/{self.patient.name}/. Apply it with `seeglab run`.")

    def _say_status(self, news: str = "") -> None:
        waiting = self._switched_off() != self._left_out
        # Only a choice that has been seen to fit can be saved.
        refitted = self.fit is not self.patient.fit
        self.save.disabled = waiting or not refitted or self._left_out == self._excluded(int)
        self.chosen.caption.say("Click one to leave it out.")
        self.status.say(news or ("Refit to apply this." if waiting else words.outliers(self.fit)))

    def _rank(self) -> None:
        with self.pairs.drawing(), self.progress.doing("Trying every pair"), collected_warnings():
            best = seeglab.rank_pairs(self.model, self.fit).head(pair=BEST_PAIRS)
            self.ranking.fill(*words.pair_table(best))
            fixed = words.what_is_fixed(self.fit)
            self.advice.say(f"How much each interval would narrow. {fixed}.")

    def _excluded(self, kind: type) -> list[Any]:
        """What the next run leaves out: stimulations (`int`) or contacts (`str`)."""
        given = self.patient.settings[FUNCTION].get("exclude") or []
        several = given if isinstance(given, list) else [given]
        return sorted({one for one in several if isinstance(one, kind)})
