"""What a slice is painted with. Each layer is a function of world positions, so any grid fits."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, to_hex, to_rgb

from seeglab._geometry import Transform, common_frame, grid, sample
from seeglab._tissues import AIR, LABELS
from seeglab.plots import _planes, _style

BONE = 400.0  # HU; above soft tissue and contrast agent, below most of the skull
CT_WINDOW = (-400.0, 1600.0)  # HU; tells air, skin, bone and metal apart
HEAD = 0.15  # of an image's range of grey; above the background's noise
SQUARES = 7  # along a checkerboard's side; odd, so that a centred crosshair lies on no border
OPACITY = 0.5
CT_VIEWS = ("overlay", "checkerboard", "MRI alone", "CT alone")
ERROR_MARKS = (0.01, 0.03, 0.1, 0.3, 1.0)  # shares; the colours of an error map span these


@dataclass(frozen=True)
class Layer:
    """`paint(rgb, points)` changes pixels `(up, across, 3)` in place, given their positions.

    `key` maps words to the colours they explain, and `read` puts one position's value in words.
    """

    paint: Callable[[np.ndarray, np.ndarray], None]
    frame: str | None
    key: dict[str, str] = field(default_factory=dict)
    read: Callable[[np.ndarray], str] = lambda _: ""


def painted(layers: Sequence[Layer], points: np.ndarray) -> np.ndarray:
    """The colours `(up, across, 3)`, from 0 to 1, of `layers` over black."""
    rgb = np.zeros(points.shape, np.float32)
    for layer in layers:
        layer.paint(rgb, points)
    return rgb


def grey_range(volume: xr.DataArray) -> tuple[float, float]:
    """The values that are drawn black and white; for a CT, metal does not set them."""
    dark, bright = np.nanpercentile(grid(volume)[0][::3, ::3, ::3], [1, 99.7])
    is_ct = dark < CT_WINDOW[0] and bright > BONE
    return CT_WINDOW if is_ct else (float(dark), float(bright if bright > dark else dark + 1))


def head_box(volume: xr.DataArray) -> np.ndarray:
    """The least and greatest world position `(2, 3)` of what an image or its labels show."""
    dark, bright = (0, 1) if "labels" in volume.attrs else grey_range(volume)
    return _planes.box(volume, grid(volume)[0] > dark + HEAD * (bright - dark))


def greyscale(volume: xr.DataArray) -> Layer:
    """An MRI or a CT in shades of grey."""
    limits = grey_range(volume)

    def paint(rgb: np.ndarray, points: np.ndarray) -> None:
        rgb[:] = _shades(volume, points, *limits)

    return Layer(paint, volume.attrs.get("frame"))


def tissue_names(tissues: xr.DataArray) -> dict[int, str]:
    """Each label's tissue, air apart."""
    names = tissues.attrs.get("labels", LABELS)
    return {int(label): name for label, name in names.items() if int(label) != AIR}


def tissue_tints(
    tissues: xr.DataArray, opacity: float = OPACITY, shown: Collection[str] | None = None
) -> Layer:
    """Every tissue in its colour, or only those `shown`."""
    names = tissue_names(tissues)
    key = {n: _style.tissue_colour(n) for n in names.values() if shown is None or n in shown}

    def paint(rgb: np.ndarray, points: np.ndarray) -> None:
        labels = sample(tissues, points, order=0)
        for label, name in names.items():
            if name in key:
                _tint(rgb, labels == label, to_rgb(key[name]), opacity)

    def read(point: np.ndarray) -> str:
        return names.get(int(sample(tissues, [point], order=0)[0]), LABELS[AIR])

    return Layer(paint, tissues.attrs.get("frame"), key, read)


def bone(ct: xr.DataArray, ct_to_mri: Transform | None = None, opacity: float = OPACITY) -> Layer:
    """A CT's bone and metal, tinted."""
    back = _back(ct, ct_to_mri)

    def paint(rgb: np.ndarray, points: np.ndarray) -> None:
        _tint(rgb, sample(ct, back.apply(points)) > BONE, to_rgb(_style.BONE), opacity)

    return Layer(paint, back.source, {"CT bone": _style.BONE}, _hounsfield(ct, back))


def checkerboard(
    ct: xr.DataArray, ct_to_mri: Transform | None = None, *, whole: bool = False
) -> Layer:
    """A CT in every other square, so that a misplaced edge breaks; or in the `whole` slice."""
    back = _back(ct, ct_to_mri)
    limits, warm = grey_range(ct), (1 + np.array(to_rgb(_style.BONE))) / 2

    def paint(rgb: np.ndarray, points: np.ndarray) -> None:
        rows, columns = (np.arange(n) * SQUARES // n for n in rgb.shape[:2])
        odd = ((rows[:, None] + columns) % 2 == 1) | whole
        rgb[odd] = _shades(ct, back.apply(points[odd]), *limits) * warm

    return Layer(paint, back.source, {"CT": to_hex(tuple(warm))}, _hounsfield(ct, back))


def ct_view(view: str, ct: xr.DataArray, pose: Transform, opacity: float = OPACITY) -> list[Layer]:
    """What to paint over an MRI for one of `CT_VIEWS`."""
    if view == "overlay":
        return [bone(ct, pose, opacity)]
    return [] if view == "MRI alone" else [checkerboard(ct, pose, whole=view == "CT alone")]


def signed_field(volts: xr.DataArray, opacity: float = 0.7) -> Layer:
    """A volume of potentials in V, on a signed logarithm around zero; NaN stays clear."""
    scale, colours = _style.SignedLog(grid(volts)[0]), mpl.colormaps[_style.DIVERGING]
    key = {f"{text} mV": to_hex(colours(0.5 + at / scale.limit / 2)) for at, text in scale.ticks}

    def paint(rgb: np.ndarray, points: np.ndarray) -> None:
        values = sample(volts, points, outside=np.nan)
        known = np.isfinite(values)
        _tint(rgb, known, colours(0.5 + scale(values[known]) / scale.limit / 2)[:, :3], opacity)

    def read(point: np.ndarray) -> str:
        value = sample(volts, [point], outside=np.nan)[0]
        return f"{value * 1e3:.3g} mV" if np.isfinite(value) else ""

    return Layer(paint, volts.attrs.get("frame"), key, read)


def relative_error(share: xr.DataArray, opacity: float = 0.75) -> Layer:
    """A volume of errors as shares, on a logarithm that is the same for all; NaN stays clear."""
    scale, colours = LogNorm(ERROR_MARKS[0], ERROR_MARKS[-1], clip=True), mpl.colormaps["viridis"]
    key = {f"{100 * mark:g} %": to_hex(colours(scale(mark))) for mark in ERROR_MARKS}

    def paint(rgb: np.ndarray, points: np.ndarray) -> None:
        values = sample(share, points, outside=np.nan)
        known = np.isfinite(values)
        if known.any():
            _tint(rgb, known, colours(scale(values[known]))[:, :3], opacity)

    def read(point: np.ndarray) -> str:
        value = sample(share, [point], outside=np.nan)[0]
        return f"error {100 * value:.1f} %" if np.isfinite(value) else ""

    return Layer(paint, share.attrs.get("frame"), key, read)


def _back(ct: xr.DataArray, ct_to_mri: Transform | None) -> Transform:
    ct_to_mri = ct_to_mri or Transform(np.eye(4), target=ct.attrs.get("frame"))
    common_frame(ct=ct.attrs.get("frame"), transform=ct_to_mri.source)
    return ct_to_mri.inverse()


def _hounsfield(ct: xr.DataArray, back: Transform) -> Callable[[np.ndarray], str]:
    def read(point: np.ndarray) -> str:
        value = sample(ct, back.apply([point]), outside=np.nan)[0]
        return f"{value:.0f} HU" if np.isfinite(value) else "outside the CT"

    return read


def _shades(volume: xr.DataArray, points: np.ndarray, dark: float, bright: float) -> np.ndarray:
    values = (sample(volume, points, outside=dark) - dark) / (bright - dark)
    return np.nan_to_num(values).clip(0, 1)[..., None]


def _tint(rgb: np.ndarray, where: np.ndarray, colour: object, opacity: float) -> None:
    rgb[where] += opacity * (np.asarray(colour) - rgb[where])
