"""What every benchmark shares: where the public data is, a clock, and a table."""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

SHARED = Path(os.environ.get("SEEGLAB_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def timed(work: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float, float]:
    """The result of a call, its wall time and its CPU time, in s."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = work(*args, **kwargs)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, row by row as the rows arrive."""
    print("| " + " | ".join(header) + " |")
    print("|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(str(cell) for cell in row) + " |", flush=True)
    print()
