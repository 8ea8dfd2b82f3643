"""Which marks name a spike. Free text may hold a person's name, so only the match is handed on."""

import re
from collections import Counter
from collections.abc import Sequence

from seeglab import _names

_KIND = re.compile(
    r"(?<![^\W_])(?<!\bno )(?<!\bnot )(?<!\bnot a )(?<!\bpas de )"
    r"(spike[ _-]*(?:and[ _-]*)?wave|(?:poly)?spike|sharp[ _-]*wave|ied|pointe)s?"
    r"(?![^\W\d_])(?![ _-]*free)",
    re.IGNORECASE,
)
_PLACES = {"left", "right", "frontal", "temporal", "parietal", "occipital", "insular", "mesial"}
_PLACES |= {"lateral", "anterior", "posterior", "hippocampus", "amygdala", "type"}
SERIAL = 3  # marks; this many numbers, none used twice, count the spikes and do not name them


def spike_names(texts: Sequence[str], contacts: Sequence[str] = ()) -> list[str]:
    """For each mark, a name such as "spike", "spike 2" or "sharp wave B'3"; "" if it is no spike.

    After the word itself come only a side or a lobe, one of `contacts`, and, at the very end of
    the text, a shaft, a letter or a small number.

    >>> spike_names(["Spikes (J. Doe)", "spike_2", "IED left b03", "no spike"], ["B3"])
    ['spike', 'spike 2', 'IED left B3', '']
    """
    ends = sorted({end for contact in contacts for end in contact.split("-")})
    names = [_name(text, ends) for text in texts]
    numbered = Counter(name for name in names if re.search(r" \d+$", name))
    if len(numbered) >= SERIAL and max(numbered.values()) == 1:
        return [re.sub(r" \d+$", "", name) for name in names]
    return names


def _name(text: str, contacts: list[str]) -> str:
    if (found := _KIND.search(text)) is None:
        return ""
    kind = " ".join(re.findall(r"poly\w+|spike|sharp|wave|pointe", found[1].lower())) or "IED"
    shafts = {_names.split(contact)[0] for contact in contacts}
    words, name = re.findall(r"[^\s_:,;#()\[\]-]+", text[found.end() :]), [kind]
    for word in words:
        spelt, last = _names.canonical(word), len(name) == len(words)
        if word.lower() in _PLACES:
            name.append(word.lower())
        elif own := _names.match([spelt], contacts):
            name.append(own[spelt])
        elif last and (re.fullmatch(r"[A-Za-z]|\d{1,3}", word) or spelt.upper() in shafts):
            name.append(spelt.upper())
        else:
            break
    return " ".join(name)
