"""The F that noise alone reaches anywhere in a scan, by the moving-block bootstrap."""

import numpy as np
from scipy import sparse

DRAWS_PER_ALARM = 100  # draws above the threshold; its false-alarm rate is then good to a tenth
MOST_DRAWS = 20_000
MOST_SAMPLES = 2000  # of background; more adds time and little precision
MEMORIES_PER_BLOCK = 5  # so a block's ends cut little of the noise's correlation in time
POINTS_AT_ONCE = 512


def memory(background: np.ndarray) -> float:
    """The samples of `background` `(row, time)` that count as one, for a sum of squares."""
    size = background.shape[1]
    power = np.sum(np.abs(np.fft.rfft(background, 2 * size)) ** 2, axis=0)
    covariance = np.fft.irfft(power)[: size // 4 + 1]
    return float(2 * np.sum((covariance / covariance[0]) ** 2) - 1)


def white(rows: int) -> np.ndarray:
    """A background `(row, time)` that stands for independent Gaussian noise."""
    return np.random.default_rng(1).standard_normal((rows, MOST_SAMPLES))


def threshold(
    bases: np.ndarray, background: np.ndarray, samples: int, slope: float, false_alarm: float
) -> float:
    """The F that the best of all `bases` exceeds in a share `false_alarm` of noise windows.

    `bases` `(point, axis, row)` are orthonormal. Windows of `samples` are joined from blocks of
    `background` `(row, time)`. Taking each window's highest F allows for the whole search.
    """
    noise = (background / background.std()).astype(np.float32)
    draws = min(round(DRAWS_PER_ALARM / false_alarm), MOST_DRAWS)
    windows = _windows(noise.shape[1], samples, round(MEMORIES_PER_BLOCK * memory(noise)), draws)
    total = windows @ np.cumsum(np.sum(noise**2, axis=0))
    most = np.zeros(draws)
    for start in range(0, len(bases), POINTS_AT_ONCE):
        some = bases[start : start + POINTS_AT_ONCE].astype(np.float32)
        energy = sum((noise.T @ some[:, axis].T) ** 2 for axis in range(3))
        most = np.maximum(most, (windows @ np.cumsum(energy, axis=0)).max(axis=1))
    ratios = slope * most / np.maximum(total - most, np.finfo(np.float32).eps * total)
    return float(np.quantile(ratios, 1 - false_alarm, method="higher"))


def _windows(size: int, samples: int, block: int, draws: int) -> sparse.csr_array:
    """`(draw, time)`: takes a running sum over the background to each drawn window's sum."""
    block = min(block, samples, size // 2)
    lengths = np.diff([*range(0, samples, block), samples])
    starts = np.random.default_rng(0).integers(0, size - lengths, (draws, len(lengths)))
    ends = np.stack([starts, starts + lengths], axis=-1).ravel()
    signs = np.tile(np.array([-1, 1], np.float32), starts.size)
    return sparse.csr_array(
        (signs, (np.repeat(np.arange(draws), 2 * len(lengths)), ends)), shape=(draws, size)
    )
