"""EDF and EDF+ files, through edfio."""

from collections.abc import Iterable

import edfio
import numpy as np
import xarray as xr

from seeglab._errors import InputError
from seeglab.io._files import PathLike, replacing


def write_edf(
    path: PathLike, voltage: xr.DataArray, notes: Iterable[tuple[float, float, str]] = ()
) -> None:
    """Write `voltage` `(contact, time)` in V as EDF+, with notes `(onset, duration, text)` in s.

    The file's range is `attrs["saturation"]` in V, or else wide enough that nothing touches it.
    """
    time = voltage["time"].values
    rate = round((len(time) - 1) / (time[-1] - time[0]), 6)
    values = voltage.transpose("contact", "time").values
    if rate % 1 or len(time) % rate or not np.isfinite(values).all():
        raise InputError(f"{path}: expected whole seconds at a whole rate in Hz, and no NaN.")
    limit = float(np.ceil(1e6 * voltage.attrs.get("saturation", 2 * np.abs(values).max()) - 1e-6))
    limit = max(limit, 1.0)
    signals = [
        edfio.EdfSignal(
            np.clip(1e6 * trace.astype(float), -limit, limit),
            rate,
            label=f"EEG {name}",
            physical_dimension="uV",
            physical_range=(-limit, limit),
        )
        for name, trace in zip(voltage["contact"].values, values, strict=True)
    ]
    annotations = [
        edfio.EdfAnnotation(float(onset - time[0]), float(length) if length > 0 else None, text)
        for onset, length, text in notes
    ]
    with replacing(path) as partial:
        edfio.Edf(signals, annotations=annotations).write(partial)
