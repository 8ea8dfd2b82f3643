"""A BIDS data set as patients: what a catalog can take from it, and what it must leave."""

import os
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path

from seeglab._errors import InputError, SeeglabWarning, listed
from seeglab.io._bids_anatomy import anatomy
from seeglab.io._bids_files import Entry, absence, brief, ending, entities, root_of, walk
from seeglab.io._events import read_stimulations
from seeglab.io._recording import READERS, _has_sites
from seeglab.io._sidecars import BIDS_COMPANIONS, brainvision_files, companion

UNREAD_FORMATS = {".set": "EEGLAB", ".nwb": "NWB", ".mefd": "MEF3"}  # BIDS allows these too


@dataclass
class Found:
    """One implant of one subject."""

    name: str
    note: str
    entries: list[Entry]


def survey(folder: Path) -> tuple[list[Found], list[str]]:
    """The patients of a data set, and a sentence on each subject or folder that was passed over."""
    passed: list[str] = []
    subjects = defaultdict(list)
    for path in walk(folder, passed):
        subjects[f"sub-{entities(path)['sub']}"].append(path)
    patients, root = [], root_of(folder)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SeeglabWarning)  # `seeglab check` gives them
        for subject, files in subjects.items():
            implants = _implants(files)
            if not implants:
                passed.append(f"{subject}: it has no iEEG files")
            for sessions in implants:
                patients.append(_patient(root, subject, files, sessions, len(implants) == 1))
    return patients, passed


def _session(path: Path) -> str:
    return entities(path).get("ses", "")


def _is_ieeg(path: Path) -> bool:
    return ending(path).startswith("ieeg.") or ending(path) == "electrodes.tsv"


def _implants(files: list[Path]) -> list[list[str]]:
    """Sessions, grouped by their electrodes: BIDS marks a new implant by a new session."""
    sessions = list(dict.fromkeys(_session(path) for path in files if _is_ieeg(path)))
    groups: dict[Hashable, list[str]] = defaultdict(list)
    for session in [session for session in sessions if session] or sessions:
        tables = [p for p in files if ending(p) == "electrodes.tsv" and _session(p) == session]
        groups[frozenset(map(_content, tables))].append(session)
    return list(groups.values())


def _content(path: Path) -> Hashable:
    """Equal for two tables that say the same; an annex names a file by its content."""
    return os.path.realpath(path) if absence(path) else tuple(path.read_bytes().split())


def _patient(root: Path, subject: str, files: list[Path], sessions: list[str], only: bool) -> Found:
    own = [path for path in files if _session(path) in ("", *sessions)]
    tables = [path for path in own if ending(path) == "electrodes.tsv"]
    # The sessions' tables are alike, and a session's own overrides the subject's.
    tables = [path for path in tables if _session(path) == sessions[0]] or [
        path for path in tables if not _session(path)
    ]
    # Some data sets repeat one table for every task.
    tables = list({(entities(p).get("space"), _content(p)): p for p in tables}.values())
    recordings = list(_recordings(own))
    _one_montage(recordings)
    entries = anatomy(root, subject, files, tables, None if only else sessions) + recordings
    if not any(entry.taken for entry in recordings):
        entries += _predictions(recordings)
    note = f"session{'s' * (len(sessions) > 1)} {listed(sessions)}" if sessions[0] else ""
    if not only:
        note += "; apart from this subject's other sessions, whose electrodes are not the same"
    elif len(sessions) > 1:
        note += ", taken as one implant: " + (
            "they have the same electrodes" if tables else "no electrodes table says otherwise"
        )
    return Found(subject if only else f"{subject}_ses-{sessions[0]}", note, entries)


def _recordings(files: list[Path]) -> Iterator[Entry]:
    runs = defaultdict(list)
    for path in files:
        if ending(path).startswith("ieeg."):
            runs[path.with_name(path.name.split(".")[0])].append(path)
    for run, parts in runs.items():
        readable = [path for path in parts if path.suffix.lower() in READERS]
        other = [path for path in parts if path.suffix in UNREAD_FORMATS]
        if readable:
            first, *copies = sorted(map(_recording, readable), key=lambda entry: not entry.taken)
            yield first
            for entry in copies:
                yield entry.leave(f"the same run as {first.path.name}") if entry.taken else entry
        elif other:
            name = UNREAD_FORMATS[other[0].suffix]
            yield Entry("recordings", other[0]).leave(
                f"seeglab does not read {name}; convert it to EDF or BrainVision"
            )
        elif not any(entities(run).items() < entities(more).items() for more in runs):
            # Otherwise this is a sidecar that several runs inherit.
            split = any(path.suffix in (".eeg", ".vmrk") for path in parts)
            yield Entry("recordings", run.with_suffix(".vhdr" if split else ".edf")).leave(
                "its header is not there" if split else "the run is described, but has no data file"
            )


def _recording(path: Path) -> Entry:
    entry = Entry("recordings", path)
    if why := absence(path):
        return entry.leave(why)
    events, channels, sidecar = (companion(path, name) for name in BIDS_COMPANIONS)
    try:
        parts = brainvision_files(path) if path.suffix.lower() == ".vhdr" else ()
        for part in filter(None, (*parts, events, channels, sidecar)):
            if why := absence(part):
                return entry.leave(f"it needs {part.name}, and {why}")
        # Naming a table overrides the file's own notes, so one with no sites is left to be found.
        if events and _has_sites(events):
            entry.options["events"] = events
            entry.note = _count(events)
        else:
            entry.note = "no events table has a column of sites, so stimulations come from notes"
    except InputError as error:
        entry.leave(brief(error, path), doubt=True)
    if channels:
        entry.options["channels"] = channels
    return entry


def _count(events: Path) -> str:
    count = read_stimulations(events).sizes.get("stimulation", 0)
    return f"{count} stimulation{'s' * (count != 1)}" if count else ""


def _one_montage(recordings: list[Entry]) -> None:
    """A run saved twice, under two `acq` labels, would count each stimulation twice."""
    runs = defaultdict(list)
    for entry in recordings:
        if entry.taken:
            runs[frozenset((entities(entry.path) | {"acq": ""}).items())].append(entry)
    for twins in runs.values():
        bipolar = [e for e in twins if "bipolar" in entities(e.path).get("acq", "").lower()]
        if len(bipolar) < len(twins):
            for entry in bipolar:
                entry.leave("the same run is there with a common reference, which holds more")
        kept = [entry for entry in twins if entry.taken]
        for entry in kept[1:]:
            entry.question(
                f"only `acq` tells it from {kept[0].path.name}; if both hold the same "
                "stimulations, keep one"
            )


def _predictions(recordings: list[Entry]) -> list[Entry]:
    """With no recording, a table of stimulations still gives potentials to predict."""
    entries = []
    tables = (companion(entry.path, "events.tsv") for entry in recordings)
    for path in dict.fromkeys(filter(None, tables)):
        entry = Entry("events", path)
        try:
            if why := absence(path):
                entry.leave(why)
            elif count := _count(path):
                entry.note = f"{count}, to predict for want of a recording"
            else:
                entry.leave("it names no stimulation")
        except InputError as error:
            entry.leave(brief(error, path), doubt=True)
        entries.append(entry)
    usable = [entry for entry in entries if entry.taken]
    for entry in usable if len(usable) > 1 else []:
        entry.leave(f"{entry.note}; a patient takes one such table, so choose", doubt=True)
    return entries
