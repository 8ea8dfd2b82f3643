"""What one fixed waveform misses of a real artefact: a contact's own filtering, and slow change."""

import numpy as np
from scipy import fft

DRIFT_BAND = 1.0  # Hz either side of a harmonic; electrode impedance and clocks change more slowly
FLANK = 4.0  # Hz either side; from DRIFT_BAND out to here lies the background to compare with
BLOCK_RATE = 32.0  # Hz; envelopes are fitted to block means, well above twice FLANK
STRONG = 100.0  # a harmonic's power over the background's, under which its changes cannot show
TERM_COST = 2.0  # background powers that each term of an envelope must explain (Akaike)
EVIDENCE = 8.0  # and that the whole must explain beyond that: background does once in thousands
LARGEST = 0.3  # of the harmonic's amplitude; a larger change is brain activity, such as a seizure


def follow_drift(
    residual: np.ndarray,
    amplitude: np.ndarray,
    model: np.ndarray,
    lines: np.ndarray,
    rate: float,
    taps: np.ndarray,
) -> np.ndarray:
    """The artefact `(contact, time)` that is left in the whitened `residual`, which loses it too.

    Each of the `lines` (Hz) of `amplitude` times `model` gets a slow complex envelope on each
    contact, with as many cosine terms as stand out of the background beside the line.
    """
    drift, size = np.zeros_like(residual), residual.shape[1]
    terms, flank = (int(2 * band * size / rate) + 1 for band in (DRIFT_BAND, FLANK))
    if terms < 3:
        return drift
    level = np.maximum(np.einsum("ct,ct->c", residual, residual) / size, np.finfo(float).tiny)
    block = max(int(rate / BLOCK_RATE), 1)
    whole = size // block * block
    blocked = residual[:, :whole].reshape(len(residual), -1, block)
    for line in lines:
        if not FLANK < abs((line + rate / 2) % rate - rate / 2) < rate / 2 - DRIFT_BAND:
            continue
        wave = np.exp(2j * np.pi * line / rate * np.arange(size))
        power = amplitude**2 * abs(model @ wave) ** 2 / size
        rows = np.flatnonzero(power > STRONG * level)
        if not rows.size:
            continue
        sums = (blocked @ wave[:block].view(float).reshape(-1, 2)).view(complex)[rows, :, 0]
        cosines = fft.dct((sums * wave[:whole:block]).conj(), norm="ortho")[:, :flank]
        energy = np.abs(cosines) ** 2 / block
        floor = np.median(energy[:, terms:], axis=1, keepdims=True) / np.log(2)
        worth = np.cumsum(energy[:, :terms] - TERM_COST * floor, axis=1)
        kept = np.arange(terms) <= worth.argmax(axis=1)[:, None]
        change = np.sum(energy[:, :terms] * kept, axis=1)
        real = (worth.max(axis=1) > EVIDENCE * floor[:, 0]) & (change < LARGEST**2 * power[rows])
        if real.any():
            envelope = fft.idct((cosines[:, :terms] * kept)[real], n=whole, norm="ortho")
            found = np.pad(envelope, [(0, 0), (0, size - whole)], "edge") * wave * 2 / block**0.5
            residual[rows[real]] -= found.real
            response = np.polyval(taps[::-1], np.exp(-2j * np.pi * line / rate))
            drift[rows[real]] += (found / response).real
    return drift
