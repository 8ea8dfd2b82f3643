"""What every widget needs: its shipped files, and an error as a sentence."""

import logging
from importlib.resources import files

from seeglab._errors import InputError
from seeglab.io._files import pathless

_log = logging.getLogger(__name__)


def asset(name: str) -> str:
    """The text of a style sheet or script that ships with the widgets."""
    return files("seeglab.widgets").joinpath(name).read_text(encoding="utf-8")


def explain(error: Exception, what: str) -> str:
    """An error for the page. One that is not the input's fault is logged, and follows `what`."""
    if isinstance(error, InputError):
        return pathless(str(error))
    _log.error(what, exc_info=error)
    return pathless(f"{what} {type(error).__name__}: {error}")
