"""Phase unwrapping."""

from pydra_mrphase.algorithms.unwrap.gegenbauer import gegenbauer_coefficients
from pydra_mrphase.algorithms.unwrap.measures import count_discontinuities, quality_map
from pydra_mrphase.algorithms.unwrap.options import METHODS, UnwrapOptions
from pydra_mrphase.algorithms.unwrap.series import unwrap_series
from pydra_mrphase.algorithms.unwrap.spatial import default_mask, unwrap_phase

__all__ = [
    "METHODS",
    "UnwrapOptions",
    "count_discontinuities",
    "default_mask",
    "gegenbauer_coefficients",
    "quality_map",
    "unwrap_phase",
    "unwrap_series",
]
