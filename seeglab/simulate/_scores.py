"""The two scores of a separation in Hofmanis (2013), section 2.6.2."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import signal

from seeglab._errors import InputError


def signal_to_error(truth: xr.DataArray, estimate: xr.DataArray) -> xr.DataArray:
    """dB of true power over the error's, for each contact. Equation 2.39 is their mean."""
    truth, estimate = xr.align(truth, estimate)
    error = ((truth - estimate) ** 2).sum("time", min_count=1)
    with np.errstate(divide="ignore"):
        ratio = (truth**2).where(estimate.notnull()).sum("time") / error
        return ratio.copy(data=10 * np.log10(ratio.values)).drop_attrs().assign_attrs(units="dB")


def correlation_index(artefact: xr.DataArray, pattern: ArrayLike) -> xr.DataArray:
    """Each contact's best correlation, over all lags, with a short clean stretch of pulses.

    Equation 2.41 is their mean. The sign is dropped, since a dipole's two sides have opposite ones.
    A flat contact scores 0, and NaN counts as 0 V.
    """
    pulses = np.asarray(pattern, float)
    if pulses.ndim != 1 or not 1 < len(pulses) <= artefact.sizes["time"] or not np.ptp(pulses) > 0:
        raise InputError("Expected a pattern of one trace, not flat, and no longer than the epoch.")
    pulses = (pulses - pulses.mean()) / np.linalg.norm(pulses - pulses.mean())

    def best(trace: np.ndarray) -> float:
        trace = np.nan_to_num(trace.astype(float))
        mean, square = (
            signal.correlate(power, np.ones_like(pulses), "valid") for power in (trace, trace**2)
        )
        spread = square - mean**2 / len(pulses)
        # Where the trace is flat, both terms of the ratio are rounding errors.
        live = spread > 1e-9 * square.max()
        likeness = signal.correlate(trace, pulses, "valid")[live] / np.sqrt(spread[live])
        return float(np.abs(likeness).max(initial=0))

    return xr.apply_ufunc(best, artefact.compute(), input_core_dims=[["time"]], vectorize=True)
