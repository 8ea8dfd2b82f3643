"""What a source fit takes from averaged spikes: a pattern, and its noise."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from seeglab._errors import InputError
from seeglab.signals._spike_epochs import KEPT

HALF = 0.5  # of the peak; the samples above it are averaged (Caune 2014)


def peak_of(spikes: xr.Dataset, name: str, window: Sequence[float] | None = None) -> xr.Dataset:
    """One group's `topography` and its `noise` `(contact)`, and `single` `(spike, contact)`, in V.

    The samples in `window` (s; by default those above half the peak) are weighted by the strongest
    contact's waveform, so that two phases add up and do not cancel. The noise is what the same
    weights give in the background, which allows for its correlation in time.
    """
    group, time = spikes.sel(group=name), spikes["time"].values
    single = _kept(spikes, name)
    values, average = single.values.astype(float), group["voltage"].values.astype(float)
    wave = group["voltage"].sel(contact=group["strongest"].item()).values - np.nanmedian(average, 0)
    if window is None:
        zero = int(np.abs(time).argmin())
        low = np.r_[
            -1, np.flatnonzero(wave * np.sign(wave[zero]) < HALF * abs(wave[zero])), len(time)
        ]
        inside = np.arange(low[low < zero].max() + 1, low[low > zero].min())
    else:
        slack = 0.5 / spikes.attrs["rate"]
        inside = np.flatnonzero((time >= window[0] - slack) & (time <= window[1] + slack))
        if not len(inside) or window[0] < time[0] - slack or window[1] > time[-1] + slack:
            raise InputError(
                f"The window from {window[0]:g} to {window[1]:g} s must run forwards, within the "
                f"average, which lasts from {time[0]:.3f} to {time[-1]:.3f} s."
            )
    shape = wave[inside]
    weights = shape * shape[np.abs(shape).argmax()] / (shape @ shape)
    each = values[..., inside] @ weights
    rest = _without_average(values)
    draws = sliding_window_view(rest, len(inside), axis=2)[:, :, :: len(inside) // 2 + 1] @ weights
    at_peak = rest[..., inside] @ weights
    variance = np.maximum(np.mean(draws**2, axis=(0, 2)), np.mean(at_peak**2, axis=0))
    noise = np.sqrt(variance / (len(each) - 1))
    return xr.Dataset(
        {
            "topography": ("contact", each.mean(axis=0), {"units": "V"}),
            "noise": ("contact", noise, {"units": "V"}),
            "single": (("spike", "contact"), each, {"units": "V"}),
            "start": time[inside[0]],
            "stop": time[inside[-1]],
        },
        {"contact": spikes["contact"].values, "spike": single["spike"].values},
    )


def background_of(spikes: xr.Dataset, name: str) -> xr.DataArray:
    """V `(contact, time)`: what each single spike holds beside the average, one after another.

    It is scaled to the noise of the average, and so serves as the `noise` of a window of it.
    """
    rest = _without_average(_kept(spikes, name).values.astype(float))
    joined = np.concatenate(rest, axis=1) / np.sqrt(len(rest) - 1)
    return xr.DataArray(joined, {"contact": spikes["contact"].values}, ("contact", "time"))


def _kept(spikes: xr.Dataset, name: str) -> xr.DataArray:
    return spikes["single"][((spikes["name"] == name) & (spikes["verdict"] == KEPT)).values]


def _without_average(values: np.ndarray) -> np.ndarray:
    """Spikes differ in size, which is no noise, so each loses its own share of the average."""
    average = values.mean(axis=0)
    sizes = np.nansum(values * average, axis=(1, 2)) / np.nansum(average**2)
    return np.asarray(values - sizes[:, None, None] * average)
