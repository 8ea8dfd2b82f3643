"""What a person decided about a patient: one small YAML file for each kind of decision."""

from collections.abc import Iterable
from typing import Any

import yaml

from seeglab import _names
from seeglab._errors import InputError, suggestion
from seeglab.io._catalog import Catalog, Keywords
from seeglab.io._files import write_text
from seeglab.io._yaml import read_yaml

VERSION = 1
FOLDER = "corrections"

#: Each kind's file is `<kind>.yaml`, with the keys `version` and `<kind>`. A row gives the type
#: of its value and the comment that heads it.
KINDS: dict[str, tuple[type, str]] = {
    "bad_contacts": (list, "Contacts that every separation of this patient sets aside."),
    "settings": (dict, "Laid over the catalog's settings for this patient."),
}


class Corrections:
    """A patient's folder under `corrections/`, read anew at each use. No run writes to it."""

    def __init__(self, catalog: Catalog, patient: str) -> None:
        self.folder = catalog.folder / FOLDER / patient
        self._functions = list(catalog.settings(patient))

    @property
    def bad_contacts(self) -> list[str]:
        """The contacts marked bad."""
        return contact_names(self._read("bad_contacts"), str(self.folder / "bad_contacts.yaml"))

    def save_bad_contacts(self, names: Iterable[str]) -> None:
        """Mark these contacts bad, and no others."""
        self._write("bad_contacts", contact_names(names, "The bad contacts"))

    @property
    def settings(self) -> dict[str, Keywords]:
        """The saved keyword arguments of each function, as under `settings` in a catalog."""
        return self._checked(self._read("settings"))

    def save_settings(self, function: str, /, **keywords: Any) -> None:
        """Replace what is saved for one function, such as "separate"; with no keywords, drop it."""
        settings = self._checked(self.settings | {function: keywords})
        self._write("settings", {name: own for name, own in settings.items() if own})

    def _checked(self, settings: dict[str, Any]) -> dict[str, Keywords]:
        for function, keywords in settings.items():
            where = f"{self.folder / 'settings.yaml'}: settings.{function}"
            if function not in self._functions:
                raise InputError(f"{where}: unknown key. {suggestion(function, self._functions)}")
            if not isinstance(keywords, dict | None):
                raise InputError(f"{where}: expected keys with values, such as `method: …`.")
        return {function: keywords or {} for function, keywords in settings.items()}

    def _read(self, kind: str) -> Any:
        path, (expected, _) = self.folder / f"{kind}.yaml", KINDS[kind]
        if not path.exists():
            return expected()
        data, _ = read_yaml(path)
        if data is None:
            return expected()
        version = data.get("version") if isinstance(data, dict) else None
        if isinstance(version, int) and version > VERSION:
            raise InputError(
                f"{path}: this file has version {version}, and this seeglab reads version "
                f"{VERSION}. It was left untouched; upgrade seeglab."
            )
        if version != VERSION or not set(data) <= {"version", kind}:
            raise InputError(
                f"{path}: expected `version: {VERSION}` and `{kind}`, and no other key."
            )
        if not isinstance(data.get(kind), expected | None):
            form = "a list" if expected is list else "keys with values"
            raise InputError(f"{path}: expected {form} under `{kind}`.")
        return data.get(kind) or expected()

    def _write(self, kind: str, value: Any) -> None:
        self._read(kind)  # a file that cannot be understood holds someone's work; keep it
        path = self.folder / f"{kind}.yaml"
        try:
            text = yaml.safe_dump(
                {"version": VERSION, kind: value}, sort_keys=False, allow_unicode=True
            )
            write_text(path, f"# {KINDS[kind][1]}\n{text}")
        except yaml.YAMLError:
            raise InputError(f"{path}: only plain numbers, text and lists can be saved.") from None
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror}).") from None


def contact_names(given: Any, where: str) -> list[str]:
    """One name or several, in their one spelling, sorted and each once."""
    several = isinstance(given, Iterable) and not isinstance(given, str | dict)
    names = list(given) if several else [given]
    if not all(isinstance(name, str | int) for name in names):
        raise InputError(f"{where}: expected a list of contact names.")
    return sorted({_names.canonical(name) for name in names})
