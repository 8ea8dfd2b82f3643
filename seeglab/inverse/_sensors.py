"""The sensor sets of Caune et al. (2014)."""

from collections.abc import Callable

import numpy as np

STRONGEST = 6  # channels; as many as a dipole has unknowns


def _strongest(size: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.isin(np.arange(len(size)), np.argsort(-size, kind="stable")[:STRONGEST])


#: From each channel's amplitude, and whether it is right of the midline, to those that count.
#: The source's side is taken to be that of the strongest channel.
SENSORS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "all": lambda size, right: np.ones(len(size), bool),
    "strongest": _strongest,
    "ipsilateral": lambda size, right: right == right[size.argmax()],
    "contralateral": lambda size, right: right != right[size.argmax()],
}
