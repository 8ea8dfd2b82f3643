"""YAML as plain data: no tags, no repeated keys, and the line of every key."""

import re
from pathlib import Path
from typing import Any

import yaml

from seeglab._errors import InputError
from seeglab.io._files import read_text

MAX_VALUES = 500_000  # with aliases expanded; a catalog of 1,000 patients holds about 50,000
MAX_DEPTH = 30

Place = tuple[str | int, ...]

_NUMBER = re.compile(r"[+-]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_WORDS = {"true": True, "yes": True, "false": False, "no": False, "null": None, "~": None, "": None}


def read_yaml(path: Path) -> tuple[Any, dict[Place, int]]:
    """A file's data, and the line of each place in it. Keys stay text, so `007` is not 7."""
    try:
        root = yaml.compose(read_text(path), getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f"{path}, line {line}: not valid YAML ({error.problem}). Indent with spaces, and "
            "put single quotes round text that holds a colon or a backslash."
        ) from None
    except yaml.YAMLError:
        raise InputError(f"{path}: not valid YAML; it holds control characters.") from None
    lines: dict[Place, int] = {}

    def refuse(node: yaml.Node, problem: str) -> InputError:
        return InputError(f"{path}, line {node.start_mark.line + 1}: {problem}")

    def plain(node: yaml.Node, place: Place) -> Any:
        lines.setdefault(place, node.start_mark.line + 1)
        if len(lines) > MAX_VALUES or len(place) > MAX_DEPTH:
            raise refuse(node, f"more than {MAX_VALUES} values or {MAX_DEPTH} levels.")
        if node.tag.rpartition(":")[2] not in ("str", "seq", "map"):
            raise refuse(node, "tags (words that start with !) are not allowed here.")
        if isinstance(node, yaml.SequenceNode):
            return [plain(item, (*place, n)) for n, item in enumerate(node.value)]
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else _scalar(node.value)
        found: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise refuse(key, "a key must be a word.")
            if key.value in found:
                raise refuse(key, f"{key.value!r} appears twice.")
            lines[(*place, key.value)] = key.start_mark.line + 1
            found[key.value] = plain(value, (*place, key.value))
        shared = found.pop("<<") if isinstance(found.get("<<"), dict) else {}
        return shared | found

    return (None if root is None else plain(root, ())), lines


def _scalar(text: str) -> Any:
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return _WORDS.get(text.lower(), text)
