from ._conductivity import conductivity as conductivity
from ._forward import forward as forward
from ._localization import localization as localization
from ._overview import overview as overview
from ._registration import registration as registration
from ._review import review as review
from ._segmentation import segmentation as segmentation
from ._separation import separation as separation
