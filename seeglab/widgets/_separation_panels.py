"""The panels of the separation page."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from seeglab import _names
from seeglab.plots._components import component_stack
from seeglab.plots._marks import Chosen, own_spelling
from seeglab.plots._select import along_shafts, by_shaft
from seeglab.plots._spectra import spectra, spectrogram_image
from seeglab.plots._traces import pick_traces
from seeglab.signals._cut import sampling_rate
from seeglab.signals._spectra import during_train, harmonics, spectrogram, spectrum
from seeglab.study._trial import Trial
from seeglab.widgets._choice import Choice
from seeglab.widgets._controls import Switches, Table, button, picker, refill
from seeglab.widgets._live import LivePlot
from seeglab.widgets._page import Panel, box
from seeglab.widgets._panels import TracePair

SHOWN_PARTS = {"Cleaned": "brain", "Raw": "voltage"}


class Traces(TracePair):
    """The traces of a trial."""

    def __init__(self, choice: Choice) -> None:
        super().__init__(choice, 290)

    def update(self, view: xr.Dataset) -> None:
        self.draw(view.expand_dims("stimulation"), view["stimulation"].item())


def most_artefact(view: xr.Dataset) -> str:
    """The cleaned channel that had the most artefact."""
    epoch = pick_traces(view.expand_dims("stimulation"), view["stimulation"].item())
    return epoch["artefact"].std("time").fillna(0).idxmax().item()


class Components(Panel):
    """The components, each with a switch that removes it from the cleaned signal."""

    def __init__(self, changed: Callable[[str, bool], None]) -> None:
        self.switches, self._plot = Switches(changed), LivePlot(250)
        super().__init__("components", "Components", [box("stack", [self._plot, self.switches])])

    def update(self, components: xr.Dataset, switched: Mapping[str, bool]) -> None:
        names = components["component"].values.tolist()
        removed = dict(zip(names, components["removed"].values.tolist(), strict=True)) | {
            **switched
        }
        self._plot.draw(component_stack(components, list(removed.values())))
        self.switches.offer(removed)
        self.caption.say("Orange: removed. Click a name.")


class Spectra(Panel):
    """One contact's spectrum during the train, beside its spectrogram."""

    def __init__(self, methods: Sequence[str]) -> None:
        self.rival = picker("Against", [("no other method", ""), *((m, m) for m in methods)])
        self.part = picker("Spectrogram", list(SHOWN_PARTS))
        self._plots = LivePlot(250), LivePlot(250)
        super().__init__("spectra", "Spectra", self._plots, [self.rival, self.part])

    def update(self, view: xr.Dataset, rival: xr.Dataset | None, chosen: Chosen) -> None:
        channels = view["contact"].values
        own = channels[chosen.at_contact(channels.tolist())]
        channel = own[0] if len(own) else most_artefact(view)
        self.channel = channel
        self.caption.say(channel if len(own) else f"{channel}, which has the most artefact.")
        one = view.sel(contact=channel)
        train = during_train(one)
        traces = {"Raw": train["voltage"], "Cleaned": train["brain"]}
        if rival is not None:
            other = rival["brain"].sel(contact=channel, time=train["time"])
            traces[f"By {self.rival.value}"] = other
        marks = harmonics(float(view["pulse_rate"]), sampling_rate(view))
        self._plots[0].draw(spectra({k: spectrum(trace) for k, trace in traces.items()}, marks))
        shown = spectrogram(one[SHOWN_PARTS[self.part.value]])
        self._plots[1].draw(spectrogram_image(shown, spectrogram(one["voltage"])))


class BadContacts(Panel):
    """A switch for each contact of one shaft."""

    def __init__(self, changed: Callable[[str, bool], None]) -> None:
        self.shaft, self.switches, self._list = picker("Shaft"), Switches(changed), Table()
        content = box("stack", [self.switches, self._list])
        super().__init__("bad", "Bad contacts", [content], [self.shaft])

    def show_shaft(self, shaft: str) -> None:
        """Turn to a shaft, if the recording has it."""
        if own := own_spelling(shaft, self.shaft.options):
            self.shaft.value = own

    def update(self, parts: xr.Dataset, marked: Sequence[str], in_file: Sequence[str]) -> None:
        names = parts["contact"].values.tolist()
        shafts = by_shaft(names)
        refill(self.shaft, list(shafts))
        on = {*_names.match(marked, names).values(), *in_file}
        self.switches.offer({name: name in on for name in shafts[self.shaft.value]})
        for name, switch in self.switches.buttons.items():
            switch.disabled = name in in_file
        groups = {
            "Marked here": [name for name in marked if name not in in_file],
            "In the input files": in_file,
            "Saturated here": np.array(names)[parts["saturated"].values == 1],
        }
        rows = [[why, ", ".join(along_shafts(list(who))) or "none"] for why, who in groups.items()]
        self._list.fill(["Set aside", "Contacts"], rows)


class Comparison(Panel):
    """Each method's scores on this stimulation."""

    HEADER = ("Method", "Left in train (dB)", "Misfit", "Quality", "CPU (s)", "Remarks")

    def __init__(self, compare: Callable[[], None]) -> None:
        self.table, self.start = Table(), button("Try every method", compare)
        super().__init__("comparison", "Methods compared", [self.table], [self.start])

    def update(self, trials: Mapping[str, Trial], failures: Mapping[str, str]) -> None:
        rows = [
            [
                method,
                _figure(trial.scores["excess"], "+.1f"),
                _figure(trial.scores["misfit"], ".1%"),
                _figure(trial.scores["quality"], ".2f"),
                "stored" if np.isnan(trial.seconds) else f"{trial.seconds:.2f}",
                " ".join(trial.warnings),
            ]
            for method, trial in trials.items()
        ]
        rows += [[method, *"––––", why] for method, why in failures.items()]
        self.table.fill(self.HEADER, rows)
        self.caption.say("0 dB: as before the train.")


def _figure(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else "–"
