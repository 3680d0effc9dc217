"""Susceptibility-weighted imaging: noise masks, high-pass filters and venograms."""

from pydra_mrphase.algorithms.swi.filters import HighpassOptions, highpass
from pydra_mrphase.algorithms.swi.mapht import critical_value
from pydra_mrphase.algorithms.swi.masking import NoiseMask, NoiseMaskOptions, noise_mask
from pydra_mrphase.algorithms.swi.venogram import SwiOptions

__all__ = [
    "HighpassOptions",
    "NoiseMask",
    "NoiseMaskOptions",
    "SwiOptions",
    "critical_value",
    "highpass",
    "noise_mask",
]
