"""PC-NLM reconstruction of repeated complex diffusion images (Kafali 2018)."""

from pydra_mrphase.algorithms.pcnlm.nlm import pcnlm_filter
from pydra_mrphase.algorithms.pcnlm.options import MAGNITUDE_METHODS, METHODS, PcnlmOptions
from pydra_mrphase.algorithms.pcnlm.reconstruction import Combined, reconstruct_slice
from pydra_mrphase.algorithms.pcnlm.repeats import Repeats, find_repeats

__all__ = [
    "MAGNITUDE_METHODS",
    "METHODS",
    "Combined",
    "PcnlmOptions",
    "Repeats",
    "find_repeats",
    "pcnlm_filter",
    "reconstruct_slice",
]
