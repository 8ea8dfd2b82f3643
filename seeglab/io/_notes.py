"""Stimulations from text such as `Stim A'2-A'3 1.0 mA 50 Hz`."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from seeglab import _names
from seeglab._errors import listed, warn
from seeglab.io._source import Note

MAX_CURRENT = 0.05  # A; clinical stimulators stop at 15 to 25 mA

AMPERES = {"a": 1.0, "ma": 1e-3, "ua": 1e-6, "µa": 1e-6, "μa": 1e-6}
HERTZ = {"hz": 1.0}
SECONDS = {"s": 1.0, "sec": 1.0}
PULSE_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "usec": 1e-6, "msec": 1e-3}

_KEYWORD = re.compile(r"(?<![^\W_])stim[^\W\d]*", re.IGNORECASE)
_ENDED = re.compile(r"\b(?:stop|stopped|end|ended|off)\b(?!\s?\d+\s*-)", re.IGNORECASE)
_SHAFT = r"[^\W\d_]+(?:\d+_)?['’‘′´`ʹʼ]?[ _]?"
_PAIR = re.compile(
    rf"(?P<shaft>{_SHAFT})(?P<first>\d+'?)\s*[-–—−]\s*(?P<other>{_SHAFT})?(?P<second>\d+'?)"
    r"(?![.,]?\d*\s*(?:[muµμ]A|Hz)\b(?!['\d]))"
)
_QUANTITY = re.compile(r"(?<![\w.'’])(\d+(?:[.,]\d+)?|\.\d+)\s*([^\W\d_]+)(?![\w'’])")


def pair(text: str) -> tuple[str, str, str] | None:
    """The anode, the cathode and the rest of the text; None where it names no pair.

    >>> pair("b’03-4 1 mA")
    ("B'3", "B'4", '  1 mA')
    """
    found = _PAIR.search(text)
    if found is None:
        return None
    anode = _names.canonical(found["shaft"] + found["first"])
    cathode = _names.canonical((found["other"] or found["shaft"]) + found["second"])
    return anode, cathode, f"{text[: found.start()]} {text[found.end() :]}"


def quantity(text: str, units: dict[str, float]) -> float:
    """The first number in `text` that has one of `units`, in SI units; NaN where there is none."""
    for number, unit in _QUANTITY.findall(text):
        if unit.lower() in units:
            return round(float(number.replace(",", ".")) * units[unit.lower()], 12)
    return math.nan


def stimulations_in(
    notes: Iterable[Note],
    path: Path,
    *,
    pattern: str | None = None,
    unit: str | None = None,
    rate: float | None = None,
) -> list[dict[str, Any]]:
    """A row for each note that names a pair and either says "stim" or gives a current."""
    rows, unread = [], []
    for note in notes:
        text, said = _KEYWORD.subn(" ", note.text)
        found = pair(text)
        current = quantity(found[2] if found else text, AMPERES)
        stated = not math.isnan(current)
        if not (said or stated) or _ENDED.search(text):
            continue
        if found is None or current > MAX_CURRENT or current == 0:
            # A note may hold a person's name, so only its time is repeated.
            unread += [f"{note.onset:g} s"] if stated else []
            continue
        anode, cathode, rest = found
        rows.append(
            {
                "onset": note.onset,
                "duration": note.duration if note.duration > 0 else quantity(rest, SECONDS),
                "frequency": quantity(rest, HERTZ) or math.nan,
                "pulse_width": quantity(rest, PULSE_SECONDS),
                "current": current,
                "anode": anode,
                "cathode": cathode,
            }
        )
    if unread:
        warn(
            f"{path.name}: left out the notes at {listed(unread)}, which lack a pair of contacts "
            f'or a current up to {MAX_CURRENT * 1e3:g} mA. Expected "Stim A2-A3 1.0 mA 50 Hz".'
        )
    return rows
