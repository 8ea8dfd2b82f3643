"""The files that a reader opens besides the one that it is given."""

from contextlib import suppress
from pathlib import Path

from seeglab._errors import InputError
from seeglab.io._events import event_sidecars
from seeglab.io._files import read_text

BIDS_COMPANIONS = ("events.tsv", "channels.tsv", "ieeg.json")
BIDS_DEPTH = 3  # folders from a data set's root down to a recording: subject, session, ieeg


def sidecars(path: Path) -> list[Path]:
    """The files that may change how `path` is read."""
    found = [companion(path, ending) for ending in BIDS_COMPANIONS]
    found += event_sidecars(found[0]) if found[0] else []
    ending = path.suffix.lower()
    if ending in (".hdr", ".img"):
        found += [path.with_suffix(".hdr"), path.with_suffix(".img")]
    elif ending == ".vhdr":
        with suppress(InputError):  # its reader says what is wrong with it
            found += brainvision_files(path)
    elif "electrodes" in path.name.lower() or ending in (".tsv", ".csv", ".txt"):
        found += [*event_sidecars(path), *sorted(path.parent.glob("*coordsystem.json"))]
        found += channel_tables(path)
    return [file for file in dict.fromkeys(found) if file and file != path and file.exists()]


def channel_tables(electrodes: Path) -> list[Path]:
    """The BIDS `channels.tsv` files of the same subject and session, beside an electrodes table."""
    if not (electrodes.name.startswith("sub-") and electrodes.stem.endswith("_electrodes")):
        return []
    session = {part for part in electrodes.stem.split("_") if part.startswith(("sub-", "ses-"))}
    tables = sorted(electrodes.parent.glob("sub-*_channels.tsv"))
    return [table for table in tables if session <= set(table.stem.split("_"))]


def companion(path: Path, ending: str) -> Path | None:
    """The BIDS file with this `ending` that applies to a recording, if any.

    It is the nearest, and then the most specific, whose entities the recording's name shares.
    """
    *entities, suffix = path.stem.split("_")
    if not path.name.startswith("sub-") or suffix not in ("ieeg", "eeg"):
        return None
    folders = list(path.absolute().parents)[: BIDS_DEPTH + 1]
    roots = [n for n, above in enumerate(folders) if (above / "dataset_description.json").exists()]
    for folder in folders[: min(roots, default=0) + 1]:
        fitting = [
            file
            for file in sorted(folder.glob(f"*{ending}"))
            if set(file.name.split("_")) <= {*entities, ending}
            and (roots or file.name != ending)  # a bare name counts only within a data set
        ]
        if fitting:
            return max(fitting, key=lambda file: file.name.count("_"))
    return None


def settings(path: Path) -> dict[str, str]:
    """The `Key=value` lines of a BrainVision header or marker file, keys in lower case."""
    lines = (line.partition("=") for line in read_text(path).split("[Comment]")[0].split("\n"))
    return {key.strip().lower(): value.strip() for key, sign, value in lines if sign}


def brainvision_files(header: Path) -> tuple[Path, Path | None]:
    """The data file and the marker file, which may have been renamed along with its header."""
    stated = settings(header)
    data = header.parent / stated.get("datafile", header.with_suffix(".eeg").name)
    if not stated.get("markerfile"):
        return data, None
    markers, renamed = header.parent / stated["markerfile"], header.with_suffix(".vmrk")
    return data, renamed if renamed.exists() and not markers.exists() else markers
