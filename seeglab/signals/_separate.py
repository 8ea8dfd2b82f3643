"""Brain activity, artefact and baseline, by any of the methods."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from seeglab._data import Labelled, provenance
from seeglab._errors import InputError, choose_method, warn
from seeglab._progress import track
from seeglab.signals import _contacts, _published
from seeglab.signals._cut import PULSE_FIELDS, label, read_samples, sampling_rate, with_stimulations
from seeglab.signals._epoch import Epoch, NoTrain, Split
from seeglab.signals._harmonic import harmonic
from seeglab.signals._pulse_window import Window
from seeglab.signals._single_pulses import measure_pulses

METHODS: dict[str, Callable[..., Split]] = {"harmonic": harmonic, **_published.METHODS}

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
    "scale_error": ((), np.nan),
}


def separate(
    signals: xr.Dataset, method: str = "harmonic", *, bad: Iterable[str] = (), **options: Any
) -> xr.Dataset:
    """`voltage` as `brain + artefact + baseline` `(patient, stimulation, contact, time)` in V.

    "harmonic" regresses on the harmonics of the pulse rate, with one waveform for all contacts.
    The pulses are also given as `mixing` (contact), with `mixing_error`, times `source` (time);
    `pulse_rate` (Hz), `train_start`, `train_stop` (s) and `misfit` describe each train.

    `options` go to the method. Single pulses have one method of their own, whichever is named.

    Stimulating, `saturated`, flat and bad contacts (named in `bad`, or marked by the coord) are not
    `usable`, nor are bipolar channels that touch one: during the train their whole signal counts
    as artefact. A stimulation with no train to be found is left as it is, with a warning.
    """
    split = partial(choose_method(METHODS, method, "separation method", options), **options)
    if not isinstance(signals, xr.Dataset) or "voltage" not in signals:
        raise InputError("Expected signals with `voltage`, as `cut_stimulations` gives.")
    signals = with_stimulations(signals)
    if set(signals["voltage"].dims) != set(DIMS):
        raise InputError(f"Expected voltage with dims {DIMS}, as `cut_stimulations` gives.")
    aside = _contacts.bad_channels(signals, bad)
    voltage = np.asarray(signals["voltage"].transpose(*DIMS).values, np.float32)
    stored = {
        name: np.full([signals.sizes[dim] for dim in (DIMS[0], *dims)], unset)
        for name, (dims, unset) in _STORED.items()
    }
    for index in track(range(len(voltage)), "Separating stimulations"):
        one = signals.isel(stimulation=index).assign_coords(bad=("contact", aside))
        into = {name: array[index, ...] for name, array in stored.items()}
        try:
            if one.coords.get("pulses", 0) > 0:
                _separate_pulses(one, voltage[index], into)
            else:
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
    plain = {name: np.asarray(value).tolist() for name, value in options.items()}
    if aside.any():
        plain["bad"] = signals["contact"].values[aside].tolist()
    attrs = provenance(method, "V") | {"parameters": plain} | {"rate": sampling_rate(signals)}
    parts = xr.Dataset(variables, coords=signals.coords, attrs=attrs)
    for name in ("voltage", "brain", "artefact", "baseline"):
        parts[name].attrs["units"] = "V"
    found = {
        "frequency": stored["pulse_rate"],
        "duration": stored["train_stop"] - stored["train_start"],
    }
    for name, values in found.items():
        noted = parts[name].values
        trains = np.asarray(parts.coords.get("pulses", 0)) == 0
        parts.coords[name] = (DIMS[0], np.where(np.isnan(noted) & trains, values, noted))
    return with_patient(parts)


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
    into["saturated"][:] = live & _contacts.saturated(values, one)
    usable = live & ~into["saturated"] & ~_contacts.stimulating(one) & ~one["bad"].values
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


def _separate_pulses(one: xr.Dataset, voltage: np.ndarray, into: dict[str, np.ndarray]) -> None:
    """The same for the average of single pulses."""
    time, rate = one["time"].values, sampling_rate(one)
    window, start = Window.at(rate), round(-time[0] * rate)
    spoilt = window.around(start)
    first, last = spoilt.start - window.flank, spoilt.stop + window.flank
    if first < 0 or last > len(time):
        raise NoTrain("its epoch is too short to hold a pulse")
    found = _measured_pulses(one, voltage, start)
    usable = np.isfinite(voltage[:, first:last]).all(axis=1) & ~one["bad"].values
    if found is None:
        usable &= ~_contacts.stimulating(one)
    else:
        into["saturated"][:] = found["saturated"]
        usable &= np.isfinite(found["mixing"])
    if not usable.any():
        raise NoTrain("no pulses stand out on usable contacts near the noted times")
    artefact = window.artefact(voltage[usable].astype(float), start)
    into["artefact"][usable], into["usable"][:] = artefact, usable
    into["artefact"][~usable, spoilt] = voltage[~usable, spoilt]
    into["train_start"][...], into["train_stop"][...] = time[spoilt][[0, -1]]
    if found is None:
        warn(
            f"{label(one)} is cleaned but has no coefficients: its signals changed after they were "
            "cut, and their average shows no pulse. Make such changes to the recording."
        )
        return
    mixing = found["mixing"][usable]
    into["source"][:] = mixing @ artefact / (mixing @ mixing)
    into["mixing"][usable], into["mixing_error"][usable] = mixing, found["mixing_error"][usable]
    into["misfit"][...], into["scale_error"][...] = found["misfit"], found["scale_error"]


def _measured_pulses(one: xr.Dataset, voltage: np.ndarray, start: int) -> dict[str, Any] | None:
    """What `cut_stimulations` measured; if `voltage` has changed since, what its average shows."""
    if all(name in one for name in (*PULSE_FIELDS, "pulse_check")):
        now = voltage[:, start]
        if (np.isclose(one["pulse_check"], now, rtol=1e-4, atol=1e-9) | np.isnan(now)).all():
            return {name: one[name].values for name in PULSE_FIELDS}
    read = partial(read_samples, xr.Variable(DIMS[1:], voltage))
    pulses = measure_pulses(read, np.array([start]), one, sampling_rate(one))
    return None if pulses is None else vars(pulses)


def _unbroken(recorded: np.ndarray, onset: int) -> slice:
    """The run of recorded samples around the onset."""
    if onset + 1 >= len(recorded) or not recorded[onset : onset + 2].all():
        raise NoTrain("nothing was recorded at its onset")
    gaps = np.concatenate([[-1], np.flatnonzero(~recorded), [len(recorded)]])
    return slice(gaps[gaps < onset].max() + 1, gaps[gaps > onset].min())


def with_patient(data: Labelled) -> Labelled:
    """Restore the `patient` dim."""
    dim = "patient" if "patient" in data.coords else {"patient": ["patient"]}
    return cast(Labelled, data.expand_dims(dim))
