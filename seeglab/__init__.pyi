from . import simulate as simulate
from . import widgets as widgets
from ._errors import InputError as InputError
from ._errors import SeeglabWarning as SeeglabWarning
from ._geometry import Transform as Transform
from .forward._model import head_model as head_model
from .imaging._localize import localize as localize
from .imaging._naming import name_shafts as name_shafts
from .imaging._register import register as register
from .imaging._segment import segment as segment
from .inverse._conductivity import fit_conductivity as fit_conductivity
from .io._electrodes import read_electrodes as read_electrodes
from .io._events import read_stimulations as read_stimulations
from .io._export import to_mne as to_mne
from .io._export import write_edf as write_edf
from .io._plan import read_plan as read_plan
from .io._recording import read_recording as read_recording
from .io._volumes import read_volume as read_volume
from .signals._cut import cut_stimulations as cut_stimulations
from .signals._detect import detect_stimulations as detect_stimulations
from .signals._montage import montage as montage
from .signals._decompose import decompose as decompose
from .signals._propagation import propagation as propagation
from .signals._response import response_amplitude as response_amplitude
from .signals._separate import separate as separate
from .study._open import open_study as open_study

__version__: str
