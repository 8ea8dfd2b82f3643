"""Where the catalog is, and which file a path means when it was typed on another system."""

import os
import unicodedata
from pathlib import Path

DEFAULT_NAME = "data_catalog.yaml"
CATALOG_VARIABLE = "SEEGLAB_CATALOG"  # how `seeglab lab` and `serve` tell their kernels


def typed(folder: Path, text: str) -> Path:
    """The path that `text` names from `folder`. A backslash separates folders, as on Windows."""
    path = folder / os.path.expanduser(text)
    return path if os.path.exists(path) else folder / os.path.expanduser(text.replace("\\", "/"))


def located(path: Path) -> Path:
    """`path`, or where it is missing, the one file that Windows or macOS would open for it.

    They ignore letter case, and macOS also how an accent is encoded.
    """
    found = Path()
    for part in () if os.path.exists(path) else path.parts:
        try:
            names = [part] if os.path.exists(found / part) else os.listdir(found)
        except OSError:
            return path
        alike = [name for name in names if _folded(name) == _folded(part)]
        if len(alike) != 1:
            return path
        found /= alike[0]
    return found if found.parts else path


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
