"""The sensor sets of Caune et al. (2014)."""

from collections.abc import Callable

import numpy as np

from seeglab import _names

STRONGEST = 6  # channels; as many as a dipole has unknowns
SHAFTS = 3  # at least, among the strongest; fewer leave a mirror image


def _strongest(size: np.ndarray, right: np.ndarray, names: list[str]) -> np.ndarray:
    """No two are neighbours on a shaft, and they come from three shafts where there are three."""
    seats = [_names.split(name) for name in names]
    needed = min(SHAFTS, len({shaft for shaft, _ in seats}))
    taken: list[int] = []
    for row in np.argsort(-size, kind="stable"):
        shaft, number = seats[row]
        beside = number is not None and any(
            seats[other] in ((shaft, number + step) for step in (-1, 0, 1)) for other in taken
        )
        shafts = {shaft, *(seats[other][0] for other in taken)}
        room = STRONGEST - len(taken) - 1
        if not beside and room >= max(needed - len(shafts), 0):
            taken.append(int(row))
    return np.isin(np.arange(len(size)), taken)


#: From each channel's amplitude, whether it is right of the midline, and its (first) contact, to
#: those that count. The source's side is taken to be that of the strongest channel.
SENSORS: dict[str, Callable[[np.ndarray, np.ndarray, list[str]], np.ndarray]] = {
    "all": lambda size, right, names: np.ones(len(size), bool),
    "strongest": _strongest,
    "ipsilateral": lambda size, right, names: right == right[size.argmax()],
    "contralateral": lambda size, right, names: right != right[size.argmax()],
}
