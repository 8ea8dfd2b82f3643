"""The slow offset that switching the stimulator on and off leaves (Hofmanis 2013, 2.4.2).

Its form is not assumed. Any linear circuit answers a switch with decaying and ringing modes, so
each time course is built from the few of those that the data ask for.
"""

import itertools

import numpy as np
from scipy import linalg

from seeglab.signals._epoch import whiten, whitener

FIT_RATE = 64.0  # Hz; the offset is slow, so it is fitted to block means
DECAYS = np.geomspace(0.03, 30, 13)  # s; up to amplifiers' lowest high-pass, 0.005 Hz
RISES = (1e-4, 0.02, 0.05, 0.12)  # s; from within a sample to an electrode's charging
RINGING = np.arange(0.25, 1.6, 0.15)  # Hz; under the slowest rhythms of a seizure
DAMPING = (0.4, 0.8, 1.6)  # s
MODE_EVIDENCE = 16.0  # χ² that a mode must explain; one of hundreds does so by chance in 1 %
PATTERN_EVIDENCE = 5.0  # standard deviations of χ² over all contacts
ALIKE = 0.85  # cosine between the magnitudes of two patterns that fall off from one source
DWARFS = 8.0  # times the power of everything else on the same contacts
MAX_MODES, MAX_PATTERNS = 10, 3

#: Each mode is the real part of `phase * exp(pole * t) - rising * exp(-t / rise)`.
_MODES = np.array(
    [(1, -1 / decay, 1, rise) for decay in DECAYS for rise in RISES if rise < decay / 1.5]
    + [
        (phase, 2j * np.pi * frequency - 1 / damping, 0, 1)
        for frequency, damping, phase in itertools.product(RINGING, DAMPING, (1, 1j))
    ]
)


def fit_baseline(
    voltage: np.ndarray,
    usable: np.ndarray,
    time: np.ndarray,
    switches: tuple[float, float],
    mixing: np.ndarray,
) -> np.ndarray:
    """The baseline `(contact, time)` of signals whose pulses have been removed.

    It is a sum of up to three spatial patterns, each with one time course that starts at the
    `switches` (s). A pattern counts only if it stands out of the background. `mixing`, the pulses'
    pattern, is a hint of where to expect it, trusted as far as the data bear it out.
    """
    baseline = np.zeros_like(voltage)
    step = time[1] - time[0]
    block = max(round(1 / (FIT_RATE * step)), 1)
    whole = len(time) // block * block
    slow = voltage[usable, :whole].reshape(usable.sum(), -1, block).mean(axis=2)
    if slow.shape[1] < 4 * MAX_MODES:
        return baseline
    taps = whitener(slow[:, : np.searchsorted(time, switches[0]) // block], order=3)
    white = _centred(slow, taps)
    on, off = (_block_modes(time[:whole:block] - at, step, block) for at in switches)
    modes = _centred(np.vstack([on, off, on - off]), taps)
    norms = np.maximum(np.linalg.norm(modes, axis=1), 1e-6)
    modes /= norms[:, None]
    covariance = _background(white, modes)
    lower = linalg.cholesky(covariance, lower=True)
    overlap = linalg.solve_triangular(lower, white @ modes.T, lower=True)
    gram = modes @ modes.T
    for _ in range(MAX_PATTERNS):
        weights = _time_course(overlap, gram)
        pattern = overlap @ weights
        chance = len(white) + PATTERN_EVIDENCE * np.sqrt(2 * len(white))
        if pattern @ pattern <= chance + MODE_EVIDENCE * np.count_nonzero(weights):
            break
        overlap -= np.outer(pattern, gram @ weights)
        first, second, both = np.split(weights / norms, 3)
        course = np.zeros_like(time)
        for at, share in zip(switches, (first + both, second - both), strict=True):
            course += share[share != 0] @ _modes(time - at, _MODES[share != 0])
        pattern = lower @ pattern
        slow_course = course[:whole].reshape(-1, block).mean(axis=1)
        if _is_electrical(pattern, slow_course, slow, mixing[usable]):
            pattern = _shrink(pattern, covariance, mixing[usable])
            baseline[usable] += np.outer(pattern, course)
            slow -= np.outer(pattern, slow_course)
    return baseline


def _is_electrical(
    pattern: np.ndarray, course: np.ndarray, slow: np.ndarray, hint: np.ndarray
) -> bool:
    """Whether a component lies where the pulses do, or else dwarfs the brain where it lies.

    Real slow waves come in bursts, which pass any test that takes the background as stationary.
    """
    size = np.linalg.norm(pattern)
    if np.abs(pattern) @ np.abs(hint) > ALIKE * size * np.linalg.norm(hint):
        return True
    return bool(np.var(size * course) > DWARFS * np.var(pattern @ slow / size - size * course))


def _modes(since: np.ndarray, table: np.ndarray) -> np.ndarray:
    """`(mode, time)`, zero until `since` is positive."""
    phase, pole, rising, rise = table.T[..., None]
    after = since[since > 0]
    values = np.zeros((len(table), len(since)))
    values[:, since > 0] = (phase * np.exp(pole * after)).real
    values[:, since > 0] -= rising.real * np.exp(-after / rise.real)
    return values


def _block_modes(starts: np.ndarray, step: float, block: int) -> np.ndarray:
    """Every mode's mean over blocks of samples, the first of which lie `starts` s past a switch."""
    values = _modes(starts + step * (block - 1) / 2, _MODES)
    # Only just after the switch does a mode change too fast for a block's middle to stand for it.
    near = np.abs(starts) < 4 * step * block
    fine = _modes((starts[near, None] + step * np.arange(block)).ravel(), _MODES)
    values[:, near] = fine.reshape(len(values), -1, block).mean(axis=2)
    return values


def _centred(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    white = whiten(values, taps)[:, len(taps) :]
    return white - white.mean(axis=1, keepdims=True)


def _background(white: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The covariance between contacts of what the modes cannot explain."""
    power, vectors = linalg.eigh(modes @ modes.T)
    count = min(np.sum(power > 1e-3), white.shape[1] // 4)
    span = modes.T @ (vectors[:, -count:] / np.sqrt(power[-count:].clip(1e-12)))
    left = white - white @ span @ span.T
    free = white.shape[1] - count
    covariance = left @ left.T / free
    # The slowest waves are not mixed quite as the faster ones, and few samples estimate it poorly.
    loading = 0.02 + len(white) / free
    variance = np.diag(covariance)
    return covariance + np.diag(loading * variance + 1e-6 * variance.mean() + 1e-30)


def _time_course(overlap: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Weights of the modes for the strongest pattern's time course, of unit norm or all zero."""
    pattern = overlap[:, np.sum(overlap**2, axis=0).argmax()]
    for _ in range(3):
        if not pattern.any():
            return np.zeros(len(gram))
        weights = _select(pattern @ overlap / np.linalg.norm(pattern), gram)
        pattern = overlap @ weights
    return weights / (np.sqrt(weights @ gram @ weights) or 1.0)


def _select(overlap: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Least-squares weights of modes chosen one at a time (orthogonal least squares)."""
    chosen: list[int] = []
    left, free, basis = overlap.copy(), np.diag(gram).copy(), np.empty((0, len(gram)))
    while len(chosen) < MAX_MODES:
        gain = np.where(free > 1e-5, left**2 / np.maximum(free, 1e-5), 0)
        best = int(gain.argmax())
        if gain[best] < MODE_EVIDENCE:
            break
        direction = (gram[best] - basis[:, best] @ basis) / np.sqrt(free[best])
        left -= direction * left[best] / np.sqrt(free[best])
        free -= direction**2
        basis = np.vstack([basis, direction])
        chosen.append(best)
    weights = np.zeros(len(gram))
    weights[chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)], overlap[chosen])
    return weights


def _shrink(pattern: np.ndarray, noise: np.ndarray, hint: np.ndarray) -> np.ndarray:
    """The posterior mean of a measured `pattern` whose error has the covariance `noise`.

    The prior is a multiple of `hint`, a scatter in proportion to it, and a scatter on all contacts
    alike. The sizes of the two scatters are those that make `pattern` likeliest (empirical Bayes).
    """
    hint = hint / (np.linalg.norm(hint) or 1.0)
    power = pattern @ pattern
    least, best = np.inf, pattern
    for near, everywhere in itertools.product((0, 0.01, 0.1, 1), (0, *np.logspace(-5, 0, 6))):
        scatter = near * hint**2 + everywhere / len(hint)
        prior = power * (np.outer(hint, hint) + np.diag(scatter))
        factor = linalg.cho_factor(prior + noise)
        solved = linalg.cho_solve(factor, pattern)
        cost = pattern @ solved + 2 * np.log(np.diag(factor[0])).sum()
        if cost < least:
            least, best = cost, prior @ solved
    return best
