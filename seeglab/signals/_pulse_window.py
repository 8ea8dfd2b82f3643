"""The samples that a single pulse spoils, and how they are cleaned."""

from dataclasses import dataclass

import numpy as np

RINGING = 0.010  # s; clinical amplifiers have settled by then, and the earliest responses begin
LEADING = 0.4  # of the peak; above a filter's pre-ringing, below a filtered pulse's first phase

# Each in s, and in samples for slow sampling, where the anti-alias filter sets the pace.
BEFORE = 0.003, 3  # a linear-phase filter rings ahead of the pulse
AFTER = RINGING, 6
SEARCH = 0.010, 8  # how far a pulse may be from its noted time
FLANK = 0.001, 1  # averaged at each end of the bridge, to even out the last of the ringing
REST = 0.1, 64  # describes the background ahead of each pulse


@dataclass(frozen=True)
class Window:
    """The lengths above, in samples at one sampling rate."""

    before: int
    after: int
    search: int
    flank: int
    rest: int
    ringing: int

    @classmethod
    def at(cls, rate: float) -> "Window":
        lengths = (BEFORE, AFTER, SEARCH, FLANK, REST, (RINGING, 1))
        return cls(*(max(int(np.ceil(seconds * rate)), least) for seconds, least in lengths))

    def around(self, start: int) -> slice:
        """The samples spoilt by a pulse that begins at `start`."""
        return slice(start - self.before, start + self.after)

    def above_bridge(self, values: np.ndarray, start: int, after: int | None = None) -> np.ndarray:
        """Those samples, less the straight line that joins the signal on their two sides."""
        first, last = start - self.before, start + (after or self.after)
        left = values[..., first - self.flank : first].mean(axis=-1, keepdims=True)
        right = values[..., last : last + self.flank].mean(axis=-1, keepdims=True)
        along = (np.arange(last - first) + (self.flank + 1) / 2) / (last - first + self.flank)
        return values[..., first:last] - left - (right - left) * along

    def artefact(
        self, voltage: np.ndarray, mixing: np.ndarray, error: np.ndarray, start: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The artefact `(contact, time)` in an average epoch, and its waveform per unit `mixing`.

        The shared waveform goes first. What is left of the first 10 ms is then bridged, since each
        contact rings a little in its own way.
        """
        weights = mixing / (error**2 + (0.05 * mixing) ** 2 + np.finfo(float).tiny)
        source = np.zeros(voltage.shape[1])
        source[self.around(start)] = self.above_bridge(weights @ voltage, start)
        source /= weights @ mixing
        artefact = np.outer(mixing, source)
        early = slice(start - self.before, start + self.ringing)
        artefact[:, early] += self.above_bridge(voltage - artefact, start, self.ringing)
        return artefact, source
