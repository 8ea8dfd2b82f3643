"""Which of a file's channels are contacts, and what each is called."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

from seeglab import _names
from seeglab._errors import InputError, listed, warn
from seeglab.io._files import PathLike
from seeglab.io._limits import within
from seeglab.io._scalp import is_midline, on_scalp
from seeglab.io._source import Channel
from seeglab.io._tables import read_table

VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "µv": 1e-6, "μv": 1e-6, "nv": 1e-9}
KINDS = {"SEEG": "depth", "DBS": "depth", "ECOG": "grid", "EEG": "scalp"}
# The rest of BIDS's channel types.
OTHER_TYPES = {
    "ADC", "AUDIO", "DAC", "ECG", "EKG", "EMG", "EOG", "EYEGAZE", "GSR", "HEOG", "MISC", "OTHER",
    "PD", "PPG", "PUPIL", "REF", "RESP", "SYSCLOCK", "TEMP", "TRIG", "VEOG",
}  # fmt: skip
STATUSES = {"": False, "good": False, "bad": True}

_HEART = re.compile(r"E[CK]G[A-Z]*[\d_]*")
_OTHER_SIGNAL = re.compile(
    r"(?:E[CKMO]G[A-Z]*|DC|MKR|MARK(?:ER)?|TRIG(?:GER)?|EVENTS?|STIM?|S[AP]O2\w*+|RESP\w*+|PULSE?"
    r"|PLETH|AUX|REF|GND|EXG|BEAT|THOR|ABD)[\d_]*"
)
_DASH = re.compile(r"\s*[-–—−]\s*")


class Contact(NamedTuple):
    """A usable channel: its place in the file, and its one contact or, if bipolar, two."""

    channel: int
    ends: tuple[str, ...]
    kind: str

    @property
    def name(self) -> str:
        return "-".join(self.ends)


def described(channels: list[Channel], path: PathLike) -> list[Channel]:
    """The channels with the type and status that a BIDS `channels.tsv` gives them."""
    table = read_table(path)
    column = table.column("name", "label", "channel")
    within(table.path, "channels", len(table.rows))
    ours = _numbered(["-".join(ends) for ends in _ends([channel.label for channel in channels])])
    theirs = _numbered(["-".join(ends) for ends in _ends([row[column] for row in table.rows])])
    spelt = _names.match([name for name, _ in theirs], [name for name, _ in ours])
    rows: dict[tuple[str, int], dict[str, str]] = {}
    for (name, copy), row in zip(theirs, table.rows, strict=True):
        if _word(row, "status").lower() not in STATUSES:
            raise table.error(row, f"the status is {row['status']!r}; expected good or bad.")
        rows[spelt.get(name, name), copy] = row
        if copy and name in spelt and (spelt[name], copy) not in ours:
            raise table.error(row, f"{name} is listed more often than the recording holds it.")
    if rows.keys().isdisjoint(ours):
        raise InputError(
            f"{table.path}: it names none of the recording's channels, which are "
            f"{listed(channel.label for channel in channels)}."
        )
    if extra := [row[column] for key, row in rows.items() if key not in ours]:
        warn(f"{table.path.name}: the recording has no channel {listed(extra)}.")
    unlisted = [key[0] for key in ours if key not in rows and _is_contact(key[0].split("-")[0])]
    if unlisted and table.find("type"):
        warn(f"{table.path.name}: it does not list {listed(unlisted)}, taken to be good contacts.")
    known = {"", *KINDS, *OTHER_TYPES}
    if odd := [row[column] for row in rows.values() if _word(row, "type") not in known]:
        warn(
            f"{table.path.name}: left out {listed(odd)}, whose type is not one of BIDS's. "
            f"A contact's is one of {listed(KINDS)}."
        )
    return [
        channel._replace(
            type=_word(row, "type") or channel.type,
            unit=channel.unit or row.get("units", ""),
            bad=channel.bad or STATUSES[_word(row, "status").lower()],
        )
        for channel, row in zip(channels, (rows.get(key, {}) for key in ours), strict=True)
    ]


def _word(row: dict[str, str], column: str) -> str:
    return unicodedata.normalize("NFKC", row.get(column, "")).upper().rstrip(".")


def _numbered(names: list[str]) -> list[tuple[str, int]]:
    """Each name with how often it came before, so that namesakes are paired in their order."""
    seen: defaultdict[str, Iterator[int]] = defaultdict(count)
    return [(name, next(seen[name])) for name in names]


def _is_contact(name: str) -> bool:
    numbered = _names.split(name)[1] is not None and not _OTHER_SIGNAL.fullmatch(name)
    return numbered or name.isdigit() or is_midline(name) or name.startswith(_names.SCALP_PREFIX)


def _ends(labels: list[str]) -> list[tuple[str, ...]]:
    """The contact of each label, or the two of a bipolar one."""
    found: list[tuple[str, ...]] = []
    for label in labels:
        first, *rest = (_names.canonical(end) for end in _DASH.split(_names.canonical(label)))
        shaft, number = _names.split(first)
        if len(rest) == 1 and _names.is_number(rest[0]) and number is not None:
            rest = [_names.join(shaft, int(rest[0]))]
        bipolar = len(rest) == 1 and _is_contact(first)
        found.append((first, rest[0]) if bipolar else (_names.canonical(label),))
    # An end that most channels share, as in A1-G2 and A2-G2, is their reference.
    shared = Counter(ends[1] for ends in found if len(ends) == 2)
    most = max(sum(_is_contact(ends[0]) for ends in found) / 2, 2)
    return [ends[:1] if shared[ends[-1]] > most else ends for ends in found]


def usable_contacts(channels: list[Channel], path: Path) -> list[Contact]:
    """The channels that are contacts. Any that cannot be used are left out with a warning."""
    found = _contacts(channels)
    rates = Counter(channels[contact.channel].rate for contact in found if contact.kind != "scalp")
    rates = rates or Counter(channels[contact.channel].rate for contact in found)
    rate = max(rates, key=lambda rate: (rates[rate], rate), default=0.0)
    copies = Counter(contact.name for contact in found)
    faults: dict[str, Callable[[Channel, Contact], bool]] = {
        "whose unit is not a voltage": lambda c, _: c.unit.lower() not in VOLTS,
        "whose range is empty": lambda c, _: not c.limits[0] < c.limits[1],
        f"which are not sampled at {rate:g} Hz": lambda c, _: c.rate != rate,
        "which share one name": lambda _, contact: copies[contact.name] > 1,
        "which have a reference of their own": lambda _, contact: (
            not all(map(_is_contact, contact.ends[1:]))
        ),
    }
    reasons = []
    for fault, applies in faults.items():
        if faulty := [contact for contact in found if applies(channels[contact.channel], contact)]:
            reasons.append(f"left out {listed(contact.name for contact in faulty)}, {fault}")
            found = sorted(set(found) - set(faulty))
    if not found:
        labels = listed(channel.label for channel in channels)
        raise InputError(
            f"{path}: no channel is a usable contact ({'; '.join(reasons) or f'found {labels}'}). "
            "Expected names like A'1 or A'1-A'2, or a `channels` table that gives their type."
        )
    for reason in reasons:
        warn(f"{path.name}: {reason}.")
    return found


def _contacts(channels: list[Channel]) -> list[Contact]:
    ends = _ends([channel.label for channel in channels])
    # Many writers call every channel EEG, which means the scalp only beside an intracranial type.
    typed = any(KINDS.get(channel.type, "scalp") != "scalp" for channel in channels)
    types = ["" if c.type == "EEG" and not typed else c.type for c in channels]
    chosen = [
        index
        for index, stated in enumerate(types)
        if (stated in KINDS if stated else _is_contact(ends[index][0]))
        and not _HEART.fullmatch(ends[index][0].upper())
    ]
    guesses = on_scalp([ends[i][0] for i in chosen], [channels[i].label for i in chosen])
    kinds = {
        index: KINDS.get(types[index], "scalp" if scalp else "depth")
        for index, scalp in zip(chosen, guesses, strict=True)
    }
    shafts = {_names.split(end)[0] for i in chosen if kinds[i] != "scalp" for end in ends[i]}

    def apart(end: str) -> str:
        # Beside a whole shaft, since its unrecorded contacts may still be among the electrodes.
        return _names.SCALP_PREFIX + end if _names.split(end)[0] in shafts else end

    return [
        Contact(index, tuple(map(apart, ends[index])) if kind == "scalp" else ends[index], kind)
        for index, kind in kinds.items()
    ]
