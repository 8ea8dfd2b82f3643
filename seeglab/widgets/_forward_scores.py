"""The verdict on a patient's head models, and the three tables behind it."""

import xarray as xr

from seeglab.forward._candidates import Candidates
from seeglab.forward._compare import GOOD_MEDIAN, GOOD_WORST, score_models, score_sources
from seeglab.plots._model_tables import model_table, source_table, time_table
from seeglab.widgets._controls import Table
from seeglab.widgets._page import Missing, Panel, Text, box

ASK = "Which model is good enough for this patient? Compare them to find out; it can take minutes."


class Scores:
    """Scores whichever models have been built, and again only when there is a new one."""

    def __init__(self) -> None:
        self.verdict, self.problems = Text("verdict"), Text("caption")
        self.models, self.times, self.sources = Table(), Table(), Table()
        self.panels = [
            Panel("models", "Model against model", [box("stack", [self.models, self.problems])]),
            Panel("times", "CPU time", [self.times]),
            Panel("sources", "Source types", [self.sources]),
        ]
        self._shown: tuple[Candidates, str, int] | None = None
        self._sources: dict[str, xr.DataArray] = {}

    def clear(self, problem: str | None) -> None:
        """Show that there is no reference yet, or the `problem` that keeps it from being built."""
        self._shown, self._sources = None, {}
        self.verdict.say(f"The reference cannot be built. {problem}" if problem else ASK)
        for panel in self.panels:
            with panel.drawing():
                raise Missing("Nothing has been compared with this reference yet.")

    def update(self, candidates: Candidates, reference: str) -> None:
        """Fill the verdict and the tables; the reference has been built."""
        state = candidates, reference, len(candidates.built) + len(candidates.problems)
        if state == self._shown:
            return
        if self._shown and self._shown[0] is not candidates:
            self._sources = {}
        self._shown = state
        models, times, sources = self.panels
        self.verdict.say("")
        with models.drawing():
            scores = score_models(candidates, reference)
            self.verdict.say(scores.attrs["verdict"])
            self.models.fill(*model_table(scores))
            self.problems.say(" ".join(f"{n}: {why}" for n, why in candidates.problems.items()))
            models.caption.say(
                f"Over {scores.sizes['stimulation']} stimulations; good enough is a median within "
                f"{GOOD_MEDIAN:.0%} and a worst within {GOOD_WORST:.0%}. MAG is the size ratio. "
                "Radial and tangential are the median RDM of dipoles in the grey matter."
            )
            with times.drawing():
                self.times.fill(*time_table(scores))
                times.caption.say(f"The lead field is of {len(candidates.dipoles)} points.")
        with sources.drawing():
            if reference not in self._sources:
                self._sources[reference] = score_sources(candidates, reference)
            self.sources.fill(*source_table(self._sources[reference]))
            sources.caption.say("Against two cylinders, in the reference.")
