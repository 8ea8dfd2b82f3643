"""Memory and time to open a recording and cut one stimulation, against the file's length.

The files are simulated: 128 contacts at 512 Hz, of zeros. Each is read in a process of its own,
whose peak resident memory is given, libraries included. The peer is MNE's lazy reader.

    python benchmarks/reading.py
"""

import resource
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from _common import table, timed

NAMES = [f"{shaft}'{number}" for shaft in "ABCDEFGH" for number in range(1, 17)]
RATE = 512
LENGTHS = (60, 3600, 36000)  # s
NOTE = "Stim A'1-A'2 1 mA 50 Hz 5 s"
ONSET = 30  # s


def edf(path: Path, seconds: int) -> None:
    count, spare = len(NAMES), 64
    head = f"{'0':168}01.01.8500.00.00{256 * (count + 2):<8}{'EDF+C':44}{seconds:<8}{1:<8}"
    head += f"{count + 1:<4}" + "".join(f"{name:16}" for name in [*NAMES, "EDF Annotations"])
    fields = [("", 80), ("uV", 8), (-3200, 8), (3200, 8), (-32768, 8), (32767, 8), ("", 80)]
    head += "".join(f"{value:<{width}}" * (count + 1) for value, width in fields)
    head += f"{RATE:<8}" * count + f"{spare:<8}" + " " * 32 * (count + 1)
    with path.open("wb") as file:
        file.write(head.encode())
        for second in range(seconds):
            file.seek(2 * RATE * count, 1)
            text = f"+{second}\x14\x14\x00" + f"+{ONSET}\x14{NOTE}\x14" * (second == ONSET)
            file.write(text.encode().ljust(2 * spare, b"\x00"))


def trc(path: Path, seconds: int) -> None:
    scale = (0, 65535, 32768, -3200, 3200, 0, 1)
    inputs = [struct.pack("<2x6s6s5ih8xH82x", name.encode(), b"G2", *scale) for name in NAMES]
    zones = {
        b"ORDER": struct.pack(f"<{len(NAMES)}H", *range(len(NAMES))),
        b"LABCOD": b"".join(inputs),
        b"NOTE": struct.pack("<I40s", ONSET * RATE, NOTE.encode()),
        b"TRONCA": b"",
        b"TRIGGER": b"",
    }
    head = bytearray(640)
    for index, (name, zone) in enumerate(zones.items()):
        struct.pack_into("<8sII", head, 176 + 16 * index, name, len(head), len(zone))
        head += zone
    struct.pack_into("<IHHHH25xB", head, 138, len(head), len(NAMES), 2 * len(NAMES), RATE, 2, 4)
    zeros(path, bytes(head), seconds)


def vhdr(path: Path, seconds: int) -> None:
    path.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\n"
        f"DataFile={path.stem}.eeg\nMarkerFile={path.stem}.vmrk\nDataFormat=BINARY\n"
        f"DataOrientation=MULTIPLEXED\nNumberOfChannels={len(NAMES)}\n"
        f"SamplingInterval={1e6 / RATE}\n[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
        + "".join(f"Ch{index}={name},,0.1,uV\n" for index, name in enumerate(NAMES, 1))
    )
    path.with_suffix(".vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
        f"Mk1=Comment,{NOTE},{ONSET * RATE + 1},1,0\n"
    )
    zeros(path.with_suffix(".eeg"), b"", seconds)


def zeros(path: Path, head: bytes, seconds: int) -> None:
    with path.open("wb") as file:
        file.write(head)
        file.truncate(len(head) + 2 * RATE * len(NAMES) * seconds)


def measure(reader: str, path: str) -> None:
    import mne.io

    from seeglab import cut_stimulations, read_recording

    span = {"tmin": ONSET - 2, "tmax": ONSET + 8}
    readers = {
        "seeglab": lambda: cut_stimulations(read_recording(path)),
        "mne": lambda: mne.io.read_raw(path, verbose="error").get_data(**span),
    }
    _, _, cpu = timed(readers[reader])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS, else kB
    print(f"{peak / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB, {cpu:.1f} s")


def row(write: Callable[[Path, int], None], reader: str, folder: Path) -> list[str]:
    cells = [f"{write.__name__}, {reader}"]
    for seconds in LENGTHS:
        path = folder / f"{seconds}.{write.__name__}"
        if not path.exists():
            write(path, seconds)
        command = [sys.executable, __file__, reader, str(path)]
        cells.append(subprocess.check_output(command, text=True).strip())
    return cells


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(*sys.argv[1:])
    else:
        cases = [(edf, "seeglab"), (edf, "mne"), (trc, "seeglab"), (vhdr, "seeglab")]
        header = [f"{s / 60:g} min ({2 * RATE * len(NAMES) * s / 1e6:.0f} MB)" for s in LENGTHS]
        with tempfile.TemporaryDirectory() as folder:
            table(["Format, reader", *header], (row(*case, Path(folder)) for case in cases))
