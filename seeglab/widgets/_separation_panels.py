"""The panels of the separation page."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from seeglab import _names
from seeglab.plots._components import component_stack
from seeglab.plots._select import along_shafts
from seeglab.plots._spectra import spectra, spectrogram_image
from seeglab.plots._traces import pick_traces, trace_stack
from seeglab.signals._cut import sampling_rate
from seeglab.signals._spectra import during_train, harmonics, spectrogram, spectrum
from seeglab.study._trial import Trial
from seeglab.widgets._controls import Switches, Table, button, picker, refill
from seeglab.widgets._live import LivePlot
from seeglab.widgets._page import Panel, box

MOST_ARTEFACT = "Most artefact"
SHOWN_PARTS = {"Cleaned": "brain", "Raw": "voltage"}


def by_shaft(channels: Sequence[str]) -> dict[str, list[str]]:
    """Channels in order along each shaft; a bipolar one goes with its first end."""
    shafts: dict[str, list[str]] = {}
    for name in along_shafts(channels):
        shaft, number = _names.split(name.split("-")[0])
        shafts.setdefault("Other" if number is None else shaft, []).append(name)
    return shafts


class Traces(Panel):
    """Raw traces beside cleaned ones."""

    def __init__(self) -> None:
        self.shaft = picker("Show")
        self._plots = {"voltage": LivePlot(290), "brain": LivePlot(290)}
        super().__init__("traces", "Traces", list(self._plots.values()), [self.shaft])

    def update(self, view: xr.Dataset) -> None:
        shafts = by_shaft(view["contact"].values.tolist())
        refill(self.shaft, [MOST_ARTEFACT, *shafts])
        epoch = most_artefact(view, shafts.get(self.shaft.value))
        for part, plot in self._plots.items():
            plot.draw(trace_stack(epoch, part))
        self.caption.say("The stimulation is shaded.")


def most_artefact(view: xr.Dataset, contacts: Sequence[str] | None = None) -> xr.Dataset:
    """One stimulation at `contacts`, or else at those with the most artefact."""
    return pick_traces(view.expand_dims("stimulation"), view["stimulation"].item(), contacts)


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
        self.caption.say("Orange ones are removed. Click to switch.")


class Spectra(Panel):
    """One contact's spectrum during the train, beside its spectrogram."""

    def __init__(self, methods: Sequence[str]) -> None:
        self.contact = picker("Contact")
        self.rival = picker("Against", [("no other method", ""), *((m, m) for m in methods)])
        self.part = picker("Spectrogram", list(SHOWN_PARTS))
        self._plots = LivePlot(250), LivePlot(250)
        super().__init__("spectra", "Spectra", self._plots, [self.contact, self.rival, self.part])

    def update(self, view: xr.Dataset, rival: xr.Dataset | None) -> None:
        channels = [n for own in by_shaft(view["contact"].values.tolist()).values() for n in own]
        strongest = most_artefact(view)["artefact"].std("time").fillna(0).idxmax().item()
        refill(self.contact, channels, strongest)
        one = view.sel(contact=self.contact.value)
        train = during_train(one)
        traces = {"Raw": train["voltage"], "Cleaned": train["brain"]}
        if rival is not None:
            other = rival["brain"].sel(contact=self.contact.value, time=train["time"])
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
