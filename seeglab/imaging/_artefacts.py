"""How well a source and a sink in an infinite medium explain the artefacts on each shaft."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from seeglab import _names
from seeglab._data import one_patient
from seeglab._errors import InputError

FEWEST_CONTACTS = 3  # fewer are no shaft, but a scalp or an auxiliary channel
MOST_PAIRS = 4  # per shaft; more stimulations of one shaft repeat the model's error
OWN_PEAK = 0.1  # of a stimulation's peak; a shaft with less was not the one stimulated
NEAREST = 2.0  # mm; about a contact's length, within which it is no point
SKULL = 100.0  # mm; an insulating sphere about a dipole adds a uniform field to the medium's

# What an infinite medium misses, from finite elements in a head of five tissues. Most of it is
# shared along a shaft, so a shaft's channels are not so many independent witnesses.
GAIN_ERROR = 0.15  # of a shaft's potentials, all together
LEVEL_ERROR = 0.5  # of a stimulation's typical potential: the reference, and the skull's echo
SLOPE_ERROR = 0.3  # of a shaft's typical potential, over ten contacts
CHANNEL_ERROR = 0.2  # of each channel's potential
BIPOLAR = 2.0  # times larger are the errors of differences, which feel each tissue's border
TAILS = 3.0  # degrees of freedom of the Student loss
SCEPTICISM = 0.3  # added to each cost, since a shaft near the right place also beats chance


@dataclass(frozen=True)
class Artefacts:
    """Coefficients `(stimulation, channel)`, with each channel's and each pair's wiring."""

    shafts: dict[str, int]  # each recorded shaft's highest contact number
    channels: np.ndarray  # (channel, 3): shaft, contact, and the contact subtracted or 0
    pairs: np.ndarray  # (stimulation, 3): shaft, anode, cathode
    volts: np.ndarray
    error: np.ndarray


def read_artefacts(measured: xr.Dataset | xr.DataArray, recorded: Iterable[str] = ()) -> Artefacts:
    """What bears on naming: stimulations within one shaft, and channels that lie on one."""
    if isinstance(measured, xr.DataArray):
        measured = measured.to_dataset(name="coefficient")
    expected = "Expected the result of `propagation`, with each stimulation's anode and cathode."
    needed = ("coefficient", "anode", "cathode", "contact")
    if not isinstance(measured, xr.Dataset) or not all(name in measured for name in needed):
        raise InputError(expected)
    measured = one_patient(measured)
    if set(measured["coefficient"].dims) != {"stimulation", "contact"}:
        raise InputError(expected)
    if measured.attrs.get("montage") == "laplacian":
        raise InputError("Naming needs referential or bipolar coefficients, not a laplacian.")
    coefficient = measured["coefficient"].transpose("stimulation", "contact")
    stated = measured.get("error", xr.zeros_like(coefficient)).broadcast_like(coefficient)
    volts, error = coefficient.values.astype(float), stated.fillna(0).values.astype(float)
    volts[~np.isfinite(volts) | np.isinf(error)] = np.nan

    ends = [ends_of(name) for name in measured["contact"].values.tolist()]
    known = [end for both in [*ends, *map(ends_of, recorded)] for end in both]
    numbers: dict[str, set[int]] = {}
    for shaft, number in map(_names.split, known):
        if number:
            numbers.setdefault(shaft, set()).add(number)
    shafts = {s: max(held) for s, held in numbers.items() if len(held) >= FEWEST_CONTACTS}
    index = {shaft: n for n, shaft in enumerate(shafts)}

    def wired(names: list[str]) -> tuple[int, int, int]:
        (shaft, plus), (other, minus) = _names.split(names[0]), _names.split(names[-1])
        if shaft != other or not plus or not minus or (len(names) > 1 and plus == minus):
            return -1, 0, 0
        return index.get(shaft, -1), plus, minus if len(names) > 1 else 0

    driven = [
        [_names.canonical(end) for end in pair]
        for pair in zip(measured["anode"].values, measured["cathode"].values, strict=True)
    ]
    spelt = _names.match([end for pair in driven for end in pair], known)
    pairs = np.array([wired([spelt.get(e, e) for e in pair]) for pair in driven], int)
    pairs, channels = pairs.reshape(-1, 3), np.array(list(map(wired, ends)), int).reshape(-1, 3)
    placed = channels[:, 0] >= 0
    channels, volts, error = channels[placed], volts[:, placed], error[:, placed]
    for row, pair in zip(volts, pairs, strict=True):
        row[(channels[:, 0] == pair[0]) & np.isin(channels[:, 1:], pair[1:]).any(axis=1)] = np.nan
        if (referenced := (channels[:, 2] == 0) & np.isfinite(row)).any():
            row[referenced] -= np.median(row[referenced])
    kept = list(_telling(pairs, channels, volts))
    return Artefacts(shafts, channels, pairs[kept], volts[kept], error[kept])


def ends_of(channel: str) -> list[str]:
    """The contact that a channel reads, or the two of a bipolar one."""
    return [_names.canonical(end) for end in _names.canonical(channel).split("-")]


def _telling(pairs: np.ndarray, channels: np.ndarray, volts: np.ndarray) -> Iterator[int]:
    """A few distinct stimulations along each shaft, among those that show on that shaft."""
    for shaft in np.unique(pairs[pairs[:, 0] >= 0, 0]):
        rows = np.flatnonzero(pairs[:, 0] == shaft)
        distinct = {}
        for row in sorted(rows, key=lambda row: np.isfinite(volts[row]).sum()):
            size = np.nan_to_num(np.abs(volts[row]))
            own = size[channels[:, 0] == shaft]
            if np.count_nonzero(own) >= 2 and own.max() > OWN_PEAK * size.max():
                distinct[tuple(sorted(pairs[row, 1:]))] = int(row)
        along = [distinct[pair] for pair in sorted(distinct)]
        spread = np.linspace(0, len(along) - 1, min(len(along), MOST_PAIRS))
        yield from (along[round(place)] for place in spread)


def misfits(data: Artefacts, places: list[np.ndarray], contacts: np.ndarray) -> np.ndarray:
    """The cost of each two placements together, against that of two taken at random.

    `places` holds `(placement, number, axis)` for each recorded shaft: where each of its contacts
    would lie, indexed by its number. `contacts` `(n, 3)` are all those in the image. The result is
    symmetric, over all shafts' placements in order, and reads as a negative log likelihood ratio.
    """
    starts = np.cumsum([0, *map(len, places)])
    cost = np.zeros((starts[-1], starts[-1]))
    repeats = np.bincount(data.pairs[:, 0], minlength=len(places))
    for (driven, *pair), volts, error in zip(data.pairs, data.volts, data.error, strict=True):
        poles, usable = places[driven][:, pair], np.isfinite(volts)
        referenced = usable & (data.channels[:, 2] == 0)
        level = float(np.median(np.abs(volts[referenced]))) if referenced.any() else 0.0
        least = 1e-6 * np.abs(volts[usable]).max()  # keeps a flat shaft's errors invertible
        gain = np.zeros(len(poles))
        # The median over all contacts is a reference that no choice of names can change.
        median = np.median(_dipole(poles, contacts), axis=-1)
        for shaft in sorted(range(len(places)), key=lambda shaft: shaft != driven):
            on = usable & (data.channels[:, 0] == shaft)
            if not on.any():
                continue
            wiring = data.channels[on, 1:]
            whiten = _whitener(volts[on], np.hypot(error[on], least), wiring, level)
            seen = volts[on] @ whiten
            if shaft == driven:
                # Its own shaft gives a stimulation's size and sign, whatever the file says.
                model = _read(_dipole(poles, places[shaft]), median, wiring) @ whiten
                gain = model @ seen / np.maximum((model**2).sum(axis=-1), np.finfo(float).tiny)
                continue
            model = _read(_dipole(poles[:, None], places[shaft]), median[:, None], wiring) @ whiten
            misfit = ((gain[:, None, None] * model - seen) ** 2).sum(axis=-1)
            likelihood = (1 + misfit / TAILS) ** (-(TAILS + 1) / 2)
            block = np.log(likelihood.mean() / likelihood) + SCEPTICISM
            rows, columns = (slice(starts[n], starts[n + 1]) for n in (driven, shaft))
            cost[rows, columns] += block / np.sqrt(repeats[driven])
    return cost + cost.T


def _dipole(poles: np.ndarray, contacts: np.ndarray) -> np.ndarray:
    """Potentials `(..., contact)` of poles `(..., 2, axis)` at contacts `(..., contact, axis)`."""

    def of_pole(pole: np.ndarray) -> np.ndarray:
        squared = sum((contacts[..., axis] - pole[..., axis, None]) ** 2 for axis in range(3))
        return np.asarray(1 / np.sqrt(np.maximum(squared, NEAREST**2)) - squared / SKULL**3)

    return np.asarray(of_pole(poles[..., 0, :]) - of_pole(poles[..., 1, :]))


def _read(volts: np.ndarray, reference: np.ndarray, wiring: np.ndarray) -> np.ndarray:
    """A shaft's channels from its contacts' potentials `(..., number)`."""
    volts[..., 0] = reference  # no contact has the number 0, which stands for the reference
    return np.asarray(volts[..., wiring[:, 0]] - volts[..., wiring[:, 1]])


def _whitener(volts: np.ndarray, error: np.ndarray, wiring: np.ndarray, level: float) -> np.ndarray:
    """The matrix that makes the errors of one shaft's channels independent and of size one."""
    along, referenced = wiring[:, 0].astype(float), wiring[:, 1] == 0
    near = np.exp(-0.5 * (along[:, None] - along) ** 2)
    local = np.sqrt(near @ volts**2 / near.sum(axis=1))
    typical = np.median(local)
    shared = np.array(
        [
            GAIN_ERROR * volts,
            np.where(referenced, LEVEL_ERROR * level, GAIN_ERROR * typical),
            SLOPE_ERROR * np.hypot(typical, level) * (along - along.mean()) / 10,
        ]
    )
    own = CHANNEL_ERROR * np.hypot(local, level * referenced) * np.where(referenced, 1, BIPOLAR)
    # Scaled so that a shaft's misfit has the same few degrees of freedom, however long it is.
    covariance = shared.T @ shared + np.diag(own**2 + error**2) * max(len(volts) / TAILS, 1)
    return np.linalg.inv(np.linalg.cholesky(covariance)).T
