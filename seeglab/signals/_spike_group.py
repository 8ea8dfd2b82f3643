"""Screening and aligning the spikes of one name."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import detrend

from seeglab._errors import listed, warn
from seeglab.signals._spike_epochs import KEPT

CORE = 0.07  # s on each side of the peak; holds a spike whole, and most of a sharp wave
QUIET = 0.1  # s before the peak, up to which an epoch is background
FEWEST = 3  # spikes; fewer cannot outvote an outlier
OUTLYING = 4.0  # robust standard deviations from the other spikes
UNLIKE = 0.5  # of the median correlation; what is less alike is an outlier however they spread
ALIKE = 0.9  # of the median correlation; what is more alike is none
LOUD = 2.0  # times the median residual, below which a spike is no outlier
PASSES = 3  # of matching to the average; the shifts settle in two
MAD = 1.4826  # standard deviations per median absolute deviation
ACTIVE = 0.1  # of the strongest contact's power, above which a contact shows the spike


class Group:
    """The marks of one name: screened, aligned, and rid of outliers, in that order."""

    def __init__(self, epochs: xr.Dataset, reach: int) -> None:
        self.verdicts, self.rate = epochs["verdict"].values.copy(), epochs.attrs["rate"]
        time, self.values = epochs["time"].values, epochs["voltage"].values.copy()
        self.zero, half = int(np.abs(time).argmin()), round(CORE * self.rate)
        self.core, self.lags = np.arange(-half, half + 1), np.zeros(len(self.values), int)
        self.quiet = time < -QUIET - reach / self.rate
        self.values -= self.values[..., self.quiet].mean(axis=2, keepdims=True)
        if not self._screen(epochs, max(reach, half)):
            return
        self._align(reach, max(reach, half))
        peaks = epochs["onset"].values + self.lags / self.rate
        files, order = epochs["recording"].values, np.flatnonzero(self.kept)
        twice = (np.abs(np.diff(peaks[order])) < CORE / 2) & (files[order][1:] == files[order][:-1])
        self.verdicts[order[1:][twice]] = "marked twice"
        self._drop_outliers()
        if self.kept.sum() >= FEWEST:
            self._align(reach, max(reach, half))

    @property
    def kept(self) -> np.ndarray:
        return np.asarray(self.verdicts == KEPT)

    def _reject(self, which: Any, why: str) -> None:
        self.verdicts[which & self.kept] = why

    def _screen(self, epochs: xr.Dataset, reach: int) -> bool:
        """Set aside contacts that mostly fail, and then the spikes in which another does."""
        if self.kept.sum() < FEWEST:
            return False
        bad, clipped = epochs["bad"].values, epochs["clipped"].values
        spread = self.values[..., self.quiet].std(axis=2)
        missing = np.isnan(self.values).any(axis=2) | ~(spread > 0)
        self.good = (bad | clipped | missing)[self.kept].mean(axis=0) < 0.5
        if self.good.sum() < 2:
            self._reject(self.kept, "bad contact")
            return False
        if lost := epochs["contact"].values[clipped[self.kept].mean(axis=0) >= 0.5].tolist():
            warn(f"Left out {listed(lost)}, which most spikes saturate.")
        for which, why in ((missing, "incomplete"), (clipped, "saturated"), (bad, "bad contact")):
            self._reject(which[:, self.good].any(axis=1), why)
        near = np.abs(self.values[..., self.zero - reach : self.zero + reach + 1]).max(axis=2)
        height = np.where(missing, 0, near / np.where(missing, 1, spread))
        on_bad, on_good = (np.where(own, height, 0).max(axis=1) for own in (bad, self.good))
        self._reject(on_bad > LOUD * on_good, "bad contact")
        if self.kept.sum() < FEWEST:
            return False
        # Matching goes by what stands out from each contact's background, whatever the reference.
        own = np.nan_to_num(self.values[:, self.good])
        own -= np.median(own, axis=1, keepdims=True)
        background = np.median(own[self.kept][..., self.quiet].std(axis=2), axis=0)
        self.scaled = own / np.maximum(background, 0.5 * np.median(background))[:, None]
        return True

    def _at(self, values: np.ndarray, span: np.ndarray) -> np.ndarray:
        samples = self.zero + self.lags[:, None, None] + span
        return np.take_along_axis(values, samples, axis=2)[self.kept]

    def _cores(self) -> np.ndarray:
        """The samples round each peak, less the slow background, which would mislead a match."""
        return np.asarray(detrend(self._at(self.scaled, self.core), axis=2))

    def _align(self, reach: int, search: int) -> None:
        near = self.scaled[..., self.zero - reach : self.zero + reach + 1]
        lead = near[:, np.median(np.abs(near[self.kept]).max(axis=2), axis=0).argmax()]
        sign = 1 if np.median((lead.max(axis=1) + lead.min(axis=1))[self.kept]) > 0 else -1
        self.lags = (sign * lead).argmax(axis=1) - reach
        wide = self.scaled[..., self.zero + self.core[0] - reach :][
            ..., : len(self.core) + 2 * reach
        ]
        windows = sliding_window_view(wide, len(self.core), axis=2)
        for _ in range(PASSES):
            template = np.median(self._cores(), axis=0)
            # Quiet contacts would match each spike to its own noise.
            power = np.sum(template**2, axis=1)
            loud = power >= ACTIVE * power.max()
            self.lags = np.einsum("sclt,ct->sl", windows[:, loud], template[loud]).argmax(1) - reach
        mean = np.abs(self._at(self.scaled, np.arange(-search, search + 1)).mean(axis=0))
        self.lead, peak = np.unravel_index(mean.argmax(), mean.shape)
        self.lags += peak - search
        self.strongest = int(np.flatnonzero(self.good)[self.lead])

    def _drop_outliers(self) -> None:
        cores, own = self._cores(), np.flatnonzero(self.kept)
        template = np.median(cores, axis=0)
        power = np.sum(template**2, axis=1)
        loud = power >= ACTIVE * power.max()
        match = np.einsum("sct,ct->s", cores[:, loud], template[loud])
        alike = match / np.linalg.norm(cores[:, loud], axis=(1, 2)) / np.sqrt(power[loud].sum())
        sizes = match / power[loud].sum()
        rest = np.linalg.norm(cores - sizes[:, None, None] * template, axis=(1, 2))
        odd = (_outlying(-alike) & (alike < ALIKE * np.median(alike))) | (
            alike < UNLIKE * np.median(alike)
        )
        odd |= _outlying(rest) & (rest > LOUD * np.median(rest))
        self.verdicts[own[odd]] = "outlier"

    def aligned(self, span: np.ndarray) -> np.ndarray:
        return np.where(self.good[:, None], self._at(self.values, span), np.nan)

    def moved(self) -> Any:
        return self.lags[self.kept] / self.rate

    def snr(self) -> float:
        return float(abs(self._at(self.scaled, np.zeros(1, int))[:, self.lead].mean()))


def _outlying(values: np.ndarray) -> np.ndarray:
    above = values - np.median(values)
    return np.asarray(above > OUTLYING * MAD * np.median(np.abs(above)))
