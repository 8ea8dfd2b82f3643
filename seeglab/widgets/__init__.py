"""ipywidgets over the plots, shared by the notebooks and the apps."""

from seeglab.widgets._overview import overview

__all__ = ["overview"]
