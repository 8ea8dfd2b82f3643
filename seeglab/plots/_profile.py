"""The CT's intensity along one shaft."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from seeglab import _names
from seeglab.plots import _style

HEADROOM = 0.16  # of the values' range, above the highest, for the contacts' numbers


def intensity_profile(profile: xr.DataArray) -> Any:
    """What `shaft_profile` gives, with a numbered dot where each contact was placed."""
    distance, values = profile["distance"].values, profile.values
    names, places = map(list, zip(*profile.attrs["contacts"].items(), strict=True))
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
    room = HEADROOM * (high - low or 1.0)
    marks = hv.Scatter((places, np.interp(places, distance, values), names), "x", ["y", "name"])
    numbers = [str(_names.split(name)[1] or "") for name in names]
    row = hv.Labels((places, np.full(len(places), high + 0.6 * room), numbers), ["x", "y"], "text")
    colour = _style.shaft_colour(str(profile["shaft"].item()))
    return _style.framed(
        [
            _style.lines(hv.Curve((distance, values)), 1.4, color=_style.MUTED),
            _style.dots(marks, 8, [("Contact", "@name"), ("CT", "@y{0}")], color=colour),
            _style.words(row, _style.INK),
        ],
        aspect=2.8,
        xlabel="Distance from contact 1 (mm)",
        ylabel=f"CT ({profile.attrs['units']})",
        xlim=(float(distance[0]), float(distance[-1])),
        ylim=(low - 0.2 * room, high + 1.2 * room),
    )
