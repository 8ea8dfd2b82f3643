"""How long `import seeglab` and `seeglab --help` take, each in a new process."""

import resource
import statistics
import subprocess
import sys
from pathlib import Path

from _common import table, timed

REPEATS = 9
TARGET = 0.5  # s

COMMANDS = {
    "`import seeglab`": [sys.executable, "-c", "import seeglab"],
    "`seeglab --help`": [Path(sys.executable).with_name("seeglab"), "--help"],
    "Python alone": [sys.executable, "-c", "pass"],
    "`import mne`": [sys.executable, "-c", "import mne"],
}


def seconds(command: list[str | Path]) -> tuple[float, float]:
    """The wall and CPU time of one process."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    wall = timed(subprocess.run, command, check=True, capture_output=True)[1]
    return wall, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def row(name: str) -> list[str]:
    times = zip(*(seconds(COMMANDS[name]) for _ in range(REPEATS)), strict=True)
    target = f"{TARGET} s" if "seeglab" in name else ""
    return [name, *(f"{statistics.median(values):.2f} s" for values in times), target]


if __name__ == "__main__":
    table(["What", "Wall time", "CPU time", "Target"], map(row, COMMANDS))
