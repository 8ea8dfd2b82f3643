"""The files that a reader opens besides the one that it is given."""

from pathlib import Path


def sidecars(path: Path) -> list[Path]:
    """The files beside `path` that may change how it is read."""
    if "electrodes" in path.name.lower() or path.suffix.lower() in (".tsv", ".csv", ".txt"):
        return sorted(path.parent.glob("*coordsystem.json"))
    if path.suffix.lower() in (".hdr", ".img"):
        return [path.with_suffix(".hdr"), path.with_suffix(".img")]
    return []
