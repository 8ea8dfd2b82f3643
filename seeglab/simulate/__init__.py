"""The stimulator and amplifier model of Hofmanis (2013), chapter 2, and that chapter's scores."""

from seeglab.signals._aliasing import aliased
from seeglab.simulate._amplifier import pulse_train, switching_baseline
from seeglab.simulate._defects import alter_head
from seeglab.simulate._patch import cortical_patch
from seeglab.simulate._patch_spikes import patch_spikes
from seeglab.simulate._scores import correlation_index, signal_to_error
from seeglab.simulate._thesis import simulate_shaft

__all__ = [
    "aliased",
    "alter_head",
    "correlation_index",
    "cortical_patch",
    "patch_spikes",
    "pulse_train",
    "signal_to_error",
    "simulate_shaft",
    "switching_baseline",
]
