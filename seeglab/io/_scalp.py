"""Telling scalp channels from depth contacts where a file gives only their names."""

import re
from collections import Counter

from seeglab import _names

SHORTEST_SHAFT = 3  # contacts numbered in a row; the 10-20 system has at most two, as C3, C4

# The 10-10 system (Acharya et al. 2016), with ears, mastoids and the older temporal names.
_MIDLINE = re.compile(r"(?:N|FP|AF|F|FC|C|CP|P|PO|O|I)Z", re.IGNORECASE)
_LATERAL = re.compile(
    r"(?:FP|O|A|M|PG)[12]|(?:FC|C|CP)[1-6]|(?:FT|TP)(?:[7-9]|10)|(?:AF|F|T|P|PO)(?:[1-9]|10)"
)
_DENSE_CAP = {"AFZ", "FCZ", "CPZ", "POZ"}


def is_midline(name: str) -> bool:
    """Whether a name is one like Cz, which no depth contact has."""
    return bool(_MIDLINE.fullmatch(name))


def on_scalp(names: list[str], labels: list[str]) -> list[bool]:
    """Whether each of a file's channels, by canonical name and in order, lies on the scalp."""
    parts, copies, runs = [_names.split(name) for name in names], Counter(names), _runs(names)
    lateral = [bool(_LATERAL.fullmatch(name)) for name in names]
    # Of two namesakes, the one that stands among its shaft's other contacts is the deep one.
    longest = dict(sorted(zip(names, runs, strict=True)))
    twins = [
        usual and run < SHORTEST_SHAFT <= longest[name]
        for name, run, usual in zip(names, runs, lateral, strict=True)
    ]
    cap = any(map(is_midline, names)) or any(twins) or any("Fp" in label for label in labels)
    dense = not _DENSE_CAP.isdisjoint(name.upper() for name in names)
    deep = {
        shaft
        for name, (shaft, _), run, usual in zip(names, parts, runs, lateral, strict=True)
        if not usual or (run >= SHORTEST_SHAFT and (not dense or copies[name] > 1))
    }
    return [
        twin
        or is_midline(name)
        or name.startswith(_names.SCALP_PREFIX)
        or (cap and shaft not in deep)
        for name, (shaft, _), twin in zip(names, parts, twins, strict=True)
    ]


def _runs(names: list[str]) -> list[int]:
    """For each name, how many contacts of its shaft stand with it, numbered in a row."""
    groups: list[int] = []
    last: tuple[str, int | None] = ("", None)
    for index, (shaft, number) in enumerate(map(_names.split, names)):
        follows = shaft == last[0] and number is not None and last[1] in (number - 1, number + 1)
        groups.append(groups[-1] if follows else index)
        last = shaft, number
    sizes = Counter(groups)
    return [sizes[group] for group in groups]
