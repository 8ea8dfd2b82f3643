"""One spelling for each contact, however a file writes it."""

import re
import string
from collections.abc import Iterable

SCALP_PREFIX = "scalp "
PLACEHOLDER_PREFIX = "UNNAMED_"

_PRIMES = str.maketrans(dict.fromkeys("’‘′´`ʹʼ", "'"))
_SIGNAL_TYPE = re.compile(r"^(?:[SI]?EEG|ECOG|POL)\s+(?=\S*[^\d\s])", re.IGNORECASE)
_REFERENCE = re.compile(r"\s*-\s*REF\d*$", re.IGNORECASE)
_CONTACT = re.compile(
    r"(?P<shaft>\w(?:[\w' ]*?(?![ _])[\w'])??)[ _]*+(?P<number>[0-9]{1,4})(?P<prime>'?)"
)
_SCALP = re.compile(rf"(?:{SCALP_PREFIX})*", re.IGNORECASE | re.ASCII)
_BARE_NUMBER = re.compile(r"\d{1,18}")


def canonical(name: str) -> str:
    """The one spelling of a contact's name. Text that is no contact name is only trimmed.

    >>> [canonical(name) for name in ("a’01", "EEG A'1-Ref", "LACN 1", "Photic")]
    ["A'1", "A'1", 'LACN1', 'Photic']
    """
    text = " ".join(str(name).translate(_PRIMES).split())
    rest = _SCALP.sub("", text, count=1)
    prefix = text[: len(text) - len(rest)].lower()
    text = _REFERENCE.sub("", _SIGNAL_TYPE.sub("", rest))
    shaft, number = split(text)
    return prefix + (text if number is None else join(shaft, number))


def is_number(name: str) -> bool:
    """Whether a name is a contact's number alone. `str.isdigit` also takes ², which `int` won't."""
    return bool(_BARE_NUMBER.fullmatch(name))


def canonical_shaft(shaft: str) -> str:
    """The one spelling of a shaft's name: capitals, a plain prime, no spaces."""
    return "".join(str(shaft).translate(_PRIMES).split()).upper()


def split(name: str) -> tuple[str, int | None]:
    """A contact's shaft and number; `(name, None)` for a name that has no number.

    >>> split("B'12")
    ("B'", 12)
    """
    found = _CONTACT.fullmatch(name)
    if found is None or name.startswith(SCALP_PREFIX) or name.isdigit():
        return name, None
    return canonical_shaft(found["shaft"] + found["prime"]), int(found["number"])


def join(shaft: str, number: int) -> str:
    """A contact's name. After a shaft that ends in a digit, `_` keeps the two numbers apart."""
    return f"{shaft}_{number}" if shaft[-1:].isdigit() else f"{shaft}{number}"


def match(names: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """Map each of `names` to the one of `known` that it means; names with none are absent.

    Both sides are canonical. `AP1` and `A'1` are joined only where each side holds one of the two
    spellings and not the other.
    """
    ours, theirs = list(names), list(known)
    by_case = {name.upper(): name for name in theirs}
    our_shafts = {split(name)[0] for name in ours}
    their_shafts = {split(name)[0] for name in theirs}
    found = {}
    for name in ours:
        shaft, number = split(name)
        other = _other_prime_spelling(shaft)
        if name.upper() in by_case:
            found[name] = by_case[name.upper()]
        elif number is not None and shaft not in their_shafts and other not in our_shafts:
            reading = join(other, number)
            if reading in by_case:
                found[name] = by_case[reading]
    return found


def _other_prime_spelling(shaft: str) -> str:
    if shaft.endswith("'"):
        return shaft[:-1] + "P"
    return shaft[:-1] + "'" if len(shaft) > 1 and shaft.endswith("P") else shaft


def placeholder(index: int) -> str:
    """The name of the `index`-th shaft that has no real one yet.

    >>> placeholder(0), placeholder(26)
    ('UNNAMED_A', 'UNNAMED_AA')
    """
    letters = ""
    while index >= 0:
        index, letter = divmod(index, 26)
        letters, index = string.ascii_uppercase[letter] + letters, index - 1
    return PLACEHOLDER_PREFIX + letters


def is_placeholder(name: str) -> bool:
    """Whether a shaft or contact still awaits its real name."""
    return name.startswith(PLACEHOLDER_PREFIX)
