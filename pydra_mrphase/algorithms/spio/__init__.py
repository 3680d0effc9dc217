"""Quantification of superparamagnetic iron oxide (Langley 2011, chapter 5)."""

from pydra_mrphase.algorithms.spio.concentration import Estimate, SpioFit, SpioOptions, fit_spio
from pydra_mrphase.algorithms.spio.segmentation import segment_objects

__all__ = ["Estimate", "SpioFit", "SpioOptions", "fit_spio", "segment_objects"]
