from ._overview import overview as overview
from ._separation import separation as separation
