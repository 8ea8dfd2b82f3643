"""Stimulations from text such as `Stim A'2-A'3 1.0 mA 50 Hz`, in English or French."""

import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from seeglab import _names
from seeglab._errors import InputError, listed, warn
from seeglab.io import _stimulations as shared
from seeglab.io._source import Note
from seeglab.io._stimulations import AMPERES, HERTZ, PULSE_SECONDS, SECONDS, Stimulation, quantity

LONGEST_STIMULATION = 120.0  # s; a stop note later than this belongs to something else
GROUPS = ("anode", "cathode", "site", "current", "frequency", "duration", "pulse_width")


def _words(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W_])(?:{words})", re.IGNORECASE)


_WHOLE = r"(?![^\W_]|['’]?\s?\d+\s*-)"  # a word's end, and not a shaft of that name
_STIM = rf"(?:stim(?:(?:ul[^\W\d_]*|s){_WHOLE})?|(?:spes|ccep){_WHOLE})"
_STOP = rf"(?:stop(?:ped)?|end(?:ed)?|off|fin(?:ie?|ished)?|arr[eê]t|termin[ée]e?){_WHOLE}"
_KEYWORD = _words(_STIM)
_ENDED = _words(
    rf"{_STOP}[\W_]*(?:(?:of|the|de|du|la)\s+)*(?:{_STIM}|train)|(?:{_STIM}|train)[\W_]*{_STOP}"
)
_ONLY_STOP = re.compile(rf"[\W_]*{_STOP}[\W_]*", re.IGNORECASE)
_NOT_GIVEN = _words(
    rf"(?:no|not|sans|pas(?: de)?|before|after|avant|apr[eè]s|pr[eé]|post)[\W_]*(?:(?:the|la) )?"
    rf"{_STIM}|(?:sham|cancell?ed|annul[ée]e?){_WHOLE}"
)
SINGLE = _words(r"single[\W_]*(?:pulse|shock)|(?:choc|impulsion) unique")
ALTERNATING = _words(r"alternat(?:ing|ed?)\b|altern[ée]e?\b")

_PRIME = "['’‘′´`ʹʼ]"
_SHAFT = rf"[^\W\d_]+{_PRIME}?[ _]?"
_NUMBERED = rf"[^\W\d_]+\d+{_PRIME}?_"  # a shaft whose own name ends in a digit
_NUMBER = rf"\d{{1,4}}(?!\d){_PRIME}?"
_UNIT = r"(?:[muµμ]A|Hz|[muµμ]?s)(?![^\W_]|')"
_DASH = r"\s*[-–—−‐‑]\s*"
_LINK = rf"(?:{_DASH}|\s*(?:/|-?>|→)\s*|\s+(?:to|and|vs|et|à|vers)\s+)"


def _pair(shaft: str, link: str, other: str) -> re.Pattern[str]:
    # A number that runs on into a unit is a quantity, and no contact's.
    return re.compile(
        rf"(?<![^\W_])(?P<shaft>{shaft})(?P<first>{_NUMBER}){link}{other}(?P<second>{_NUMBER})"
        rf"(?!\.\d|{_UNIT})(?(other)|(?!(?:,\d+)?\s*{_UNIT}))",
        re.IGNORECASE,
    )


_ANY = rf"{_NUMBERED}|{_SHAFT}"
_STRICT = [_pair(_ANY, _DASH, rf"(?P<other>{_ANY})?")]
_LOOSE = [
    _pair(_ANY, _LINK, rf"(?P<other>{_ANY})"),
    _pair(_SHAFT, r"\+?[\s_,;]*", r"(?P<other>(?P=shaft))"),
    _pair(_ANY, rf"(?:{_DASH}|/)", r"(?P<other>(?!))?"),
]
_HALF_UNIT = re.compile(
    r"(?<![\d.,])(\d+)(mA)(\d{1,2})(?![\w.,]|\s*(?:Hz|[muµμ]?s)\b)", re.IGNORECASE
)
_RUN_ON = re.compile(r"(\d\s?(?:[muµμ]A|Hz|[muµμ]s))(?=\d)", re.IGNORECASE)
_BARE = re.compile(r"(?<![\w.,'])\d+(?:[.,]\d+)?(?![\w']|[.,]\d)")
_MEASURED = re.compile(
    rf"(?<![\d.,])[\d.,]++\s*(?:{'|'.join(AMPERES | shared.TIMES | HERTZ)})(?![^\W_])", re.I
)


def pair(text: str, *, loose: bool = False) -> tuple[str, str, str] | None:
    """The anode, the cathode and the rest of the text; None where it names no pair.

    A dash joins the two, or if `loose` whatever else people type between them.

    >>> pair("b’03-4 1 mA")
    ("B'3", "B'4", '  1 mA')
    """
    matches = (form.search(text) for form in (_LOOSE if loose else _STRICT))
    found = min(filter(None, matches), key=re.Match.start, default=None)
    if found is None:
        return None
    anode = _names.canonical(found["shaft"] + found["first"])
    shaft, second = found["other"] or found["shaft"], found["second"]
    cathode = _names.canonical(shaft + second)
    return anode, cathode, f"{text[: found.start()]} {text[found.end() :]}"


def site(text: str) -> tuple[str, str] | None:
    """The two contacts of a text that names them and nothing else."""
    found = pair(text, loose=True)
    if found is None or found[2].strip(" -()[]") or found[0] == found[1]:
        return None
    return found[0], found[1]


def says_stop(text: str) -> bool:
    """Whether a note marks a stimulation's end. "Speech stopped" does not."""
    found = pair(_KEYWORD.sub(" ", text), loose=True)
    rest = _MEASURED.sub(" ", found[2] if found else text)
    return bool(_ENDED.search(text) or _ONLY_STOP.fullmatch(rest))


def stop(rows: list[Stimulation], time: float, ends: tuple[str, ...] | None) -> None:
    """End the latest stimulation at `time`, if it is still open and at those contacts."""
    if not rows or rows[-1]["duration"] > 0:
        return
    last = rows[-1]
    same = ends is None or {last["anode"], last["cathode"]} == set(ends)
    if same and 0 < time - last["onset"] <= LONGEST_STIMULATION:
        last["duration"] = round(time - last["onset"], 9)


def stimulations_in(
    notes: Iterable[Note],
    path: Path,
    *,
    pattern: str | None = None,
    unit: str | None = None,
    rate: float | None = None,
) -> list[Stimulation]:
    """A row for each note that names a pair and either says "stim" or gives a current.

    `pattern`, a regular expression with some of `GROUPS`, replaces that reading. `unit` is that of
    a bare current, and `rate` (Hz) that of trains whose notes give none.
    """
    scale, frequency = shared.stated(unit, rate)
    form = None if pattern is None else _compiled(pattern)
    rows: list[Stimulation] = []
    unread = []
    for note in sorted(notes, key=lambda note: note.onset):
        text = " ".join(unicodedata.normalize("NFC", note.text).split())
        if says_stop(text):
            found = pair(_KEYWORD.sub(" ", text), loose=True)
            stop(rows, note.onset, found[:2] if found else None)
            continue
        row = _matched(text, form, scale) if form else _typed(text, scale)
        if row is None:
            continue
        if row["anode"] == row["cathode"] or shared.impossible(row["current"]):
            # A note may hold a person's name, so only its time is repeated.
            unread.append(f"{note.onset:g} s")
            continue
        # Some systems give every note the length of one sample.
        if note.duration > shared.LONGEST_PULSE or (
            note.duration > 0 and not (row["frequency"] > 0 or frequency > 0 or row["duration"] > 0)
        ):
            row["duration"] = note.duration
        polarity = "alternating" if ALTERNATING.search(text) else ""
        rows.append(
            row | {"onset": note.onset, "single": bool(SINGLE.search(text)), "polarity": polarity}
        )
    if unread:
        warn(
            f"{path.name}: left out the notes at {listed(unread)}, which lack a pair of contacts "
            f"or a current of {shared.MIN_CURRENT * 1e3:g} to {shared.MAX_CURRENT * 1e3:g} mA. "
            'Expected "Stim A2-A3 1.0 mA 50 Hz"; for another form, set `pattern` or `unit`.'
        )
    elif form and not rows:
        warn(f"{path.name}: no note matches the pattern {pattern!r}.")
    return shared.grouped(shared.without_repeats(rows), frequency)


def _typed(text: str, scale: float | None) -> Stimulation | None:
    """What a note says; both contacts are "" where it seems a stimulation but names no pair."""
    if _NOT_GIVEN.search(text):
        return None
    text, said = _KEYWORD.subn(" ", text)
    found = pair(text, loose=True)
    anode, cathode, rest = found or ("", "", text)
    rest = _RUN_ON.sub(r"\1 ", _HALF_UNIT.sub(r"\1.\3 \2", rest))
    # A small "a" is a word; a capital one counts as amperes only in a note that says "stim".
    current = quantity(rest, {k: v for k, v in AMPERES.items() if k != "a"})
    if math.isnan(current) and said:
        current = quantity(re.sub(r"\ba\b", "", rest), AMPERES)
    bare = _BARE.findall(_MEASURED.sub(" ", rest))
    if math.isnan(current) and scale and len(bare) == 1:
        current = round(float(bare[0].replace(",", ".")) * scale, 12)
    names_contact = re.search(rf"[^\W\d_]{_PRIME}?\d", _MEASURED.sub(" ", rest))
    if math.isnan(current) and not (said and (found or names_contact)):
        return None
    brief = shared.quantities(rest, PULSE_SECONDS)
    lengths = shared.quantities(rest, SECONDS) + [t for t in brief if t > shared.LONGEST_PULSE]
    return {
        "anode": anode,
        "cathode": cathode,
        "current": current,
        "frequency": quantity(rest, HERTZ) or math.nan,
        "duration": next(filter(None, lengths), math.nan),
        "pulse_width": next((t for t in brief if 0 < t <= shared.LONGEST_PULSE), math.nan),
    }


def _compiled(pattern: str) -> re.Pattern[str]:
    try:
        form = re.compile(pattern, re.IGNORECASE)
    except (re.error, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"The pattern {pattern!r} is no regular expression: {error}.") from None
    groups = set(form.groupindex)
    if groups - set(GROUPS) or not ("site" in groups or {"anode", "cathode"} <= groups):
        raise InputError(
            f"The pattern {pattern!r} needs the groups (?P<anode>…) and (?P<cathode>…), or "
            f"(?P<site>…). It may also have {listed(GROUPS[3:])}, and no other."
        )
    return form


def _matched(text: str, form: re.Pattern[str], scale: float | None) -> Stimulation | None:
    found = form.search(text)
    if found is None:
        return None
    parts = dict.fromkeys(GROUPS, "") | found.groupdict("")
    anode, cathode = site(parts["site"] or f"{parts['anode']}-{parts['cathode']}") or ("", "")

    def number(name: str, units: dict[str, float], bare: float) -> float:
        if not parts[name]:
            return math.nan
        if _BARE.fullmatch(parts[name].strip()):
            return round(float(parts[name].replace(",", ".")) * bare, 12)
        return quantity(parts[name], units)

    return {
        "anode": anode,
        "cathode": cathode,
        "current": number("current", AMPERES, scale or 1e-3),
        "frequency": number("frequency", HERTZ, 1.0) or math.nan,
        "duration": number("duration", shared.TIMES, 1.0) or math.nan,
        "pulse_width": number("pulse_width", shared.TIMES, 1e-6) or math.nan,
    }
