"""Progress of long work."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

QUIET_FOR = 2.0  # s; work shorter than this shows no bar


def track(items: Iterable[T], what: str, total: int | None = None) -> Iterable[T]:
    """Iterate with a progress bar on a terminal or in a notebook; a log file gets none."""
    return tqdm(items, desc=what, total=total, delay=QUIET_FOR, leave=False, disable=_hidden())


def _hidden() -> bool | None:
    # A kernel's stderr is no terminal, yet it redraws a line; None lets tqdm ask the stream.
    return False if "ipykernel" in sys.modules else None
