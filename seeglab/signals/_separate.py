"""Brain activity, artefact and baseline, by any of the methods."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from seeglab import _names
from seeglab._data import one_patient, provenance
from seeglab._errors import InputError, choose, listed, suggestion, warn
from seeglab._progress import track
from seeglab.signals._cut import sampling_rate
from seeglab.signals._epoch import Epoch, NoTrain, Split
from seeglab.signals._harmonic import harmonic

METHODS: dict[str, Callable[[Epoch], Split]] = {"harmonic": harmonic}

NEAR_LIMIT = 1e-3  # of the range; amplifiers stop a few steps short of what a file can hold
CLIPPED = 3  # samples at a limit; one or two occur wherever a file's range is its data's
PLATEAU = 8  # samples at one extreme value, for an amplifier that clips inside the file's range
POOR_MISFIT = 0.3  # of the artefact's amplitude: a tenth of its power is left in `brain`

DIMS = ("stimulation", "contact", "time")

#: What is stored for each stimulation: its dims, and the value where nothing was separated.
_STORED = {
    "artefact": (DIMS[1:], np.float32(0)),
    "baseline": (DIMS[1:], np.float32(0)),
    "source": (("time",), np.float32(0)),
    "mixing": (("contact",), np.nan),
    "mixing_error": (("contact",), np.nan),
    "usable": (("contact",), False),
    "saturated": (("contact",), False),
    "pulse_rate": ((), np.nan),
    "train_start": ((), np.nan),
    "train_stop": ((), np.nan),
    "misfit": ((), np.nan),
}


def separate(
    signals: xr.Dataset, method: str = "harmonic", *, bad: Iterable[str] = (), **options: Any
) -> xr.Dataset:
    """`voltage` as `brain + artefact + baseline` `(patient, stimulation, contact, time)` in V.

    "harmonic" regresses on the harmonics of the pulse rate, with one waveform for all contacts.
    The pulses are also given as `mixing` (contact), with `mixing_error`, times `source` (time);
    `pulse_rate` (Hz), `train_start`, `train_stop` (s) and `misfit` describe each train.

    Stimulating, `saturated` and flat contacts are not `usable`: during the train their whole signal
    counts as artefact. A stimulation with no train to be found is left as it is, with a warning.
    """
    split = _with_options(method, options)
    if not isinstance(signals, xr.Dataset) or "voltage" not in signals:
        raise InputError("Expected signals with `voltage`, as `cut_stimulations` gives.")
    signals = with_stimulations(signals)
    if set(signals["voltage"].dims) != set(DIMS):
        raise InputError(f"Expected voltage with dims {DIMS}, as `cut_stimulations` gives.")
    signals = signals.assign_coords(bad=("contact", _bad(signals, bad)))
    voltage = np.asarray(signals["voltage"].transpose(*DIMS).values, np.float32)
    stored = {
        name: np.full([signals.sizes[dim] for dim in (DIMS[0], *dims)], unset)
        for name, (dims, unset) in _STORED.items()
    }
    for index in track(range(len(voltage)), "Separating stimulations"):
        one = signals.isel(stimulation=index)
        into = {name: array[index, ...] for name, array in stored.items()}
        try:
            _separate_one(one, voltage[index], split, into)
        except NoTrain as reason:
            warn(f"{label(one)} was not separated: {reason}.")
        if into["misfit"] > POOR_MISFIT:
            warn(
                f"{label(one)} was separated poorly: what is left of the train has "
                f"{into['misfit']:.0%} of the artefact's amplitude."
            )
    missing = np.isnan(voltage)
    stored["artefact"][missing] = stored["baseline"][missing] = np.nan
    brain = voltage - stored["artefact"] - stored["baseline"]
    variables = {"voltage": (DIMS, voltage), "brain": (DIMS, brain)} | {
        name: ((DIMS[0], *dims), stored[name]) for name, (dims, _) in _STORED.items()
    }
    attrs = provenance(method, "V", **options) | {"rate": sampling_rate(signals)}
    parts = xr.Dataset(variables, coords=signals.coords, attrs=attrs)
    for name in ("voltage", "brain", "artefact", "baseline"):
        parts[name].attrs["units"] = "V"
    found = {
        "frequency": stored["pulse_rate"],
        "duration": stored["train_stop"] - stored["train_start"],
    }
    for name, values in found.items():
        noted = parts[name].values
        parts.coords[name] = (DIMS[0], np.where(np.isnan(noted), values, noted))
    return with_patient(parts)


def _with_options(method: str, options: dict[str, Any]) -> Callable[[Epoch], Split]:
    function = choose(METHODS, method, "separation method")
    taken = list(inspect.signature(function).parameters.values())[1:]
    known = [parameter.name for parameter in taken]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken):
        for name in sorted(set(options) - set(known)):
            advice = suggestion(name, known) if known else "It takes none."
            raise InputError(f"The method {method!r} has no option {name!r}. {advice}")
    return partial(function, **options)


def _bad(signals: xr.Dataset, bad: Iterable[str]) -> np.ndarray:
    """Channels that are marked bad, are named in `bad`, or have an end that is."""
    names = signals["contact"].values.tolist()
    asked = [bad] if isinstance(bad, str) else list(() if bad is None else bad)
    unknown = [name for name in asked if not _touching([name], names).any()]
    if unknown:
        warn(f"These bad contacts are not among the signals: {listed(unknown)}.")
    marked = signals["bad"].values == 1 if "bad" in signals.coords else False
    return _touching(asked, names) | marked


def _stimulating(one: xr.Dataset) -> np.ndarray:
    return _touching([one["anode"].item(), one["cathode"].item()], one["contact"].values.tolist())


def _touching(contacts: list[str], channels: list[str]) -> np.ndarray:
    """Which channels are one of `contacts`, or are bipolar with one of them as an end."""
    ends = [{name, *name.split("-")} for name in channels]
    known = set().union(*ends)
    spelt = [name if name in known else _names.canonical(name) for name in map(str, contacts)]
    found = set(_names.match(spelt, known).values())
    return np.array([bool(found & own) for own in ends])


def _separate_one(
    one: xr.Dataset,
    voltage: np.ndarray,
    method: Callable[[Epoch], Split],
    into: dict[str, np.ndarray],
) -> None:
    """Separate one stimulation's `voltage` and write what `_STORED` lists `into` its arrays."""
    time = one["time"].values
    span = _unbroken(np.isfinite(voltage).any(axis=0), int(np.searchsorted(time, 0)))
    values = np.nan_to_num(voltage[:, span].astype(float), posinf=0, neginf=0)
    whole = np.isfinite(voltage[:, span]).all(axis=1)
    live = whole & (np.ptp(values, axis=1) > 0)
    into["saturated"][:] = live & _saturated(values, one)
    usable = live & ~into["saturated"] & ~_stimulating(one) & ~one["bad"].values
    if not usable.any():
        raise NoTrain("every contact is saturated, flat, bad or stimulating")
    noted = float(one["duration"]), float(one["frequency"])
    split = method(Epoch(values, usable, time[span], sampling_rate(one), *noted))
    into["artefact"][usable, span] = split.artefact[usable]
    # The pair is cut off from the amplifier at the onset, which may be before the first pulse.
    lost = slice(min(split.train.start, int(np.searchsorted(time[span], 0))), split.train.stop)
    into["artefact"][:, span][~usable, lost] = values[~usable, lost]
    into["baseline"][usable, span] = split.baseline[usable]
    into["source"][span] = split.source
    into["mixing"][usable] = split.mixing[usable]
    into["mixing_error"][usable] = split.mixing_error[usable]
    into["usable"][:] = usable
    into["train_start"][...], into["train_stop"][...] = time[span][split.train][[0, -1]]
    into["pulse_rate"][...], into["misfit"][...] = split.pulse_rate, split.misfit


def _unbroken(recorded: np.ndarray, onset: int) -> slice:
    """The run of recorded samples around the onset."""
    if onset + 1 >= len(recorded) or not recorded[onset : onset + 2].all():
        raise NoTrain("nothing was recorded at its onset")
    gaps = np.concatenate([[-1], np.flatnonzero(~recorded), [len(recorded)]])
    return slice(gaps[gaps < onset].max() + 1, gaps[gaps > onset].min())


def _saturated(values: np.ndarray, one: xr.Dataset) -> np.ndarray:
    """Contacts that reach their limits, or whose samples pile up at their own extreme."""
    saturated = np.zeros(len(values), bool)
    if "upper_limit" in one.coords:
        low, high = (one[name].values[:, None] for name in ("lower_limit", "upper_limit"))
        margin = NEAR_LIMIT * (high - low)
        saturated |= np.sum((values <= low + margin) | (values >= high - margin), axis=1) >= CLIPPED
    for depth in (values.max(axis=1)[:, None] - values, values - values.min(axis=1)[:, None]):
        at = np.sum(depth == 0, axis=1)
        near = np.sum(depth < 0.02 * depth.max(axis=1)[:, None], axis=1) - at
        saturated |= (at >= PLATEAU) & (at > near)
    return saturated


def with_stimulations(data: xr.Dataset) -> xr.Dataset:
    """One patient's data, with a `stimulation` dim even where a single one was selected."""
    data = one_patient(data)
    if "stimulation" in data.dims or "stimulation" not in data.coords:
        return data
    scalars = [name for name, coord in data.coords.items() if not coord.dims]
    own = [name for name in scalars if name not in ("patient", "stimulation")]
    data = data.expand_dims("stimulation")
    return data.assign_coords({name: ("stimulation", data[name].values[None]) for name in own})


def with_patient(data: xr.Dataset) -> xr.Dataset:
    """Restore the `patient` dim."""
    return data.expand_dims("patient" if "patient" in data.coords else {"patient": ["patient"]})


def label(one: xr.Dataset) -> str:
    """How a message names a stimulation."""
    return (
        f"Stimulation {one['stimulation'].item()} ({one['anode'].item()}-{one['cathode'].item()})"
    )
