"""The choice of unwrapper, and its settings."""

from collections.abc import Sequence
from dataclasses import dataclass

from pydra_mrphase.declare import option

METHODS = ("quality", "chebyshev", "legendre", "recursive-legendre", "gegenbauer")


@dataclass(frozen=True, kw_only=True)
class UnwrapOptions:
    """How phase is unwrapped. All but the first two apply to the moment-based methods."""

    method: str = option("quality", "The unwrapper.", choices=METHODS)
    slice_axis: int | None = option(
        None, "Unwrap slice by slice across this array axis, for 2D scans.", choices=(0, 1, 2)
    )
    lambdas: Sequence[float] = option(
        (1.0,), "λ of the gegenbauer method: one value, or one an axis.", above=-0.5, maximum=10
    )
    recursive: bool = option(False, "Use the recursive form, as recursive-legendre always does.")
    order: int | None = option(
        None, "A fixed order of expansion, in place of the convergence rule.", minimum=1
    )
    threshold: float = option(
        0.1, "The order grows until the surface changes by less than this, in radians.", above=0
    )
    partition: bool = option(True, "Split the image into tiles, and those again where needed.")
