"""Phase-sensitive inversion recovery (Garach 2005)."""

from pydra_mrphase.algorithms.psir.polarity import Polarity, PsirOptions, restore_polarity

__all__ = ["Polarity", "PsirOptions", "restore_polarity"]
