"""The names of a label volume's numbers, from a BIDS-style table of `index` and `name`."""

import re
from pathlib import Path

from seeglab.io._files import PathLike
from seeglab.io._tables import read_table


def label_table(image: PathLike) -> Path | None:
    """The table beside a label volume: its own name ending in `.tsv`, or else `dseg.tsv`."""
    path = Path(image)
    stem = re.sub(r"\.(nii(\.gz)?|mg[zh])$", "", path.name, flags=re.IGNORECASE)
    names = [f"{stem}.tsv", *(["dseg.tsv"] if stem.endswith("dseg") else [])]
    return next((file for file in map(path.with_name, names) if file.is_file()), None)


def read_label_names(image: PathLike) -> dict[int, str]:
    """Label number to name for a label volume; empty if it has no table."""
    path = label_table(image)
    if path is None:
        return {}
    table = read_table(path)
    index, name = table.column("index"), table.column("name")
    names: dict[int, str] = {}
    for row in table.rows:
        number = table.number(row, index)
        if not (number.is_integer() and number >= 0 and row[name]):
            raise table.error(row, "expected a whole `index` from 0 up, and a `name`.")
        if names.setdefault(int(number), row[name]) != row[name]:
            raise table.error(row, f"label {number:.0f} is named twice.")
    return names
