"""The components of one stimulation."""

from collections.abc import Sequence
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from seeglab.plots import _style
from seeglab.plots._traces import envelope


def component_stack(components: xr.Dataset, removed: Sequence[bool]) -> Any:
    """Each component's `source` in a row, scaled to fill it; the `removed` ones in orange."""
    time, sources = components["time"].values, components["source"].values
    paths = []
    for place, (source, gone) in enumerate(zip(sources, removed, strict=True)):
        centred = source - np.nanmedian(source)
        x, y = envelope(time, 0.45 * centred / (np.nanmax(np.abs(centred)) or 1))
        paths.append(
            {"time": x, "row": y - place, "colour": _style.PLANTED if gone else _style.ACCENT}
        )
    curves = hv.Contours(paths, ["time", "row"], "colour")
    names = components["component"].values.tolist()
    return _style.framed(
        [_style.lines(curves, 0.8, color="colour", show_legend=False)],
        aspect=1.6,
        xlabel="Time from onset (s)",
        ylabel="",
        xlim=(float(time[0]), float(time[-1])),
        ylim=(0.4 - len(names), 0.6),
        yticks=[(-place, str(name)) for place, name in enumerate(names)],
    )
