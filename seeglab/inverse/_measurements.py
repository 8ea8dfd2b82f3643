"""Measured potentials joined to a head model, with a weight for each."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from seeglab import _data
from seeglab._errors import InputError, listed, warn
from seeglab.forward._base import HeadModel
from seeglab.forward._wiring import Wiring
from seeglab.inverse._misfit import Observations, model_error

FEWEST_CHANNELS = 8  # per stimulation; reference, sign and gain alone would fit three
FEWEST_PAIRS = 3  # with fewer, leaving one out says nothing of the error
SAME_GAIN = ("rate", "frequency", "pulse_width")  # these shape what the amplifier passes
DOUBTFUL_SCALE = 0.03  # relative; a `scale_error` that would outweigh the model's own error
SAME_WITHIN = 0.05  # relative; a rate estimated from the signal is never exactly the nominal one


@dataclass(frozen=True)
class Measurements:
    """`volts` is `(stimulation, contact)`, NaN where unusable; `sites` places its channels."""

    volts: xr.DataArray
    sites: xr.DataArray
    shafts: np.ndarray  # of each of the model's contacts
    wiring: Wiring
    observations: Observations

    def rdm(self, modelled: np.ndarray) -> xr.DataArray:
        """Each stimulation's RDM against modelled potentials of the same shape."""
        return _data.rdm(self.volts, self.volts.copy(data=modelled), self.sites)

    def blocks(self) -> list[list[np.ndarray]]:
        """Masks of measurements that err together: by stimulated pair, and by shaft."""
        pair = _pair_index(self.wiring)
        driving, reading = (
            self.shafts[self.wiring.pairs[:, 0]],
            self.shafts[self.wiring.montage.plus],
        )
        return [
            [(pair == index)[:, None] for index in np.unique(pair)],
            [(driving == shaft)[:, None] | (reading == shaft) for shaft in np.unique(reading)],
        ]


def measurements(model: HeadModel, measured: xr.Dataset | xr.DataArray) -> Measurements:
    """What a fit can use of `measured`. Too little is an error; anything left out, a warning."""
    table = _table(measured)
    wiring = model._wiring(table, table["contact"].values.tolist())
    channels = wiring.montage.coords["contact"]
    table = table.sel(stimulation=wiring.stimulations["stimulation"].values, contact=channels)
    volts = table["coefficient"].astype(float)
    volts = volts.where(np.isfinite(volts) & ~np.isinf(table["error"]) & ~wiring.blind)

    varies = volts.fillna(-np.inf).max("contact") > volts.fillna(np.inf).min("contact")
    usable = ((volts.count("contact") >= FEWEST_CHANNELS) & varies).values
    pairs = len(np.unique(_pair_index(wiring)[usable]))
    if pairs < FEWEST_PAIRS:
        raise InputError(
            f"Too little data to fit conductivities: {pairs} stimulated pairs have a signal on at "
            f"least {FEWEST_CHANNELS} contacts of the head model, and {FEWEST_PAIRS} are needed."
        )
    if not usable.all():
        lost = listed(volts["stimulation"].values[~usable])
        warn(f"Stimulations {lost} have too few usable contacts and are left out of the fit.")
        volts, table = volts.isel(stimulation=usable), table.isel(stimulation=usable)
        wiring = model._wiring(table, channels)

    positions, (plus, minus) = model.contacts.values, (wiring.montage.plus, wiring.montage.minus)
    referenced = minus < 0
    other = np.where(referenced, plus, minus)
    middle = positions[wiring.pairs].mean(axis=1)[:, None]
    distance = np.minimum(
        *(np.linalg.norm(positions[end] - middle, axis=-1) for end in (plus, other))
    )
    baseline = np.ma.median(np.ma.masked_invalid(np.where(referenced, volts, np.nan)), axis=1)
    centred = volts.values - np.outer(baseline.filled(0.0), referenced)
    variance = model_error(centred, distance) ** 2 + table["error"].fillna(0).values ** 2
    weight = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
    observations = Observations(np.nan_to_num(volts.values), weight, referenced, _gains(wiring))

    # The stimulating contacts need a place too, whether or not they are channels.
    ends = np.column_stack([volts["anode"].values, volts["cathode"].values]).ravel().tolist()
    sites = dict(zip(ends, positions[wiring.pairs.ravel()], strict=True))
    sites |= zip(channels.tolist(), (positions[plus] + positions[other]) / 2, strict=True)
    shafts = model.contacts.coords.get("shaft", model.contacts["contact"]).values
    placed = _data.make_contacts(list(sites), list(sites.values()))
    return Measurements(volts.assign_attrs(units="V"), placed, shafts, wiring, observations)


def _table(measured: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(measured, xr.DataArray):
        measured = measured.to_dataset(name="coefficient")
    expected = "Expected the result of `propagation`, or V with dims stimulation and contact"
    if not isinstance(measured, xr.Dataset) or "coefficient" not in measured:
        raise InputError(f"{expected}.")
    measured = _data.one_patient(measured)
    volts = measured["coefficient"]
    if set(volts.dims) != {"stimulation", "contact"}:
        raise InputError(f"{expected}, not {listed(volts.dims)}.")
    for dim in volts.dims:
        if dim not in volts.indexes or not volts.indexes[dim].is_unique:
            raise InputError(f"The measurements need a label of its own for each {dim}.")
    error = measured.get("error", xr.zeros_like(volts)).broadcast_like(volts)
    return (
        xr.Dataset({"coefficient": volts, "error": error})
        .transpose("stimulation", "contact")
        .compute()
    )


def _pair_index(wiring: Wiring) -> np.ndarray:
    return np.unique(np.sort(wiring.pairs, axis=1), axis=0, return_inverse=True)[1].ravel()


def _gains(wiring: Wiring) -> np.ndarray:
    """Which gain each stimulation has. One with no current, or a doubtful scale, has its own."""
    coords = wiring.stimulations.coords
    own = np.isnan(wiring.current)
    if "scale_error" in coords:
        own = own | (coords["scale_error"].values > DOUBTFUL_SCALE)
    labels = [np.where(own, np.arange(len(own)), -1)]
    if "pulses" in coords:
        labels.append(coords["pulses"].values > 0)
    for name in SAME_GAIN:
        if name in coords:
            values, index = np.unique(coords[name].values, return_inverse=True)
            if values.dtype.kind == "f":
                apart = ~(values[1:] <= values[:-1] * (1 + SAME_WITHIN))
                index = np.cumsum([False, *apart])[index]
            labels.append(index)
    return np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1].ravel()
