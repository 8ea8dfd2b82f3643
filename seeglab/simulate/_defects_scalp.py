"""An even layout of scalp electrodes, for a patient who has none."""

import numpy as np
import xarray as xr

from seeglab import _data, _geometry, _names, _tissues
from seeglab._errors import InputError
from seeglab.simulate._defects import BRAIN, Head

LOWEST = np.radians(-20.0)  # elevation from the brain's middle; about that of T9 and T10
REACH, STEP = 160.0, 0.5  # mm along a ray from the brain's middle; past any scalp
SHAFT = "EEG"


def scalp_layout(tissues: xr.DataArray, count: int = 64) -> xr.DataArray:
    """Simulated electrodes `(contact, axis)` in mm, on a Fibonacci spiral over the upper scalp.

    The first is at the vertex. A place where the volume's edge cuts the scalp off gets none.
    """
    head = Head.of(tissues)
    head.mask("scalp")
    turn = np.arange(count) * np.pi * (3 - np.sqrt(5))
    up = np.linspace(1, np.sin(LOWEST), count)
    out = np.sqrt(1 - up**2)
    rays = np.column_stack([out * np.cos(turn), out * np.sin(turn), up])
    paths = head.places(*BRAIN).mean(axis=0) + np.arange(0, REACH, STEP)[:, None, None] * rays
    labels = _geometry.sample(tissues, paths, order=0)
    last = len(labels) - 1 - (labels != _tissues.AIR)[::-1].argmax(axis=0), np.arange(count)
    on_skin = np.array([head.labels.get(int(label)) == "scalp" for label in labels[last]])
    if on_skin.sum() < count / 2:
        raise InputError("The tissue volume holds too little of the scalp for scalp electrodes.")
    names = [_names.join(SHAFT, number + 1) for number in range(on_skin.sum())]
    return _data.make_contacts(names, paths[last][on_skin], tissues.attrs.get("frame"), "scalp")
