"""The report section of SWI."""

import numpy as np

from pydra_mrphase.algorithms.swi import HighpassOptions, NoiseMaskOptions, SwiOptions
from pydra_mrphase.io import Grid
from pydra_mrphase.reports.figures import Row, bright_limits, montage, signed_limits
from pydra_mrphase.reports.section import Section

_FILTERS = {
    "sdf": "the spatially dependent filter (Ng et al.)",
    "gaussian": "a Gaussian high-pass filter",
    "homodyne": "a homodyne filter",
}


def swi_section(
    images: dict[str, np.ndarray],
    phase: np.ndarray,
    mask: np.ndarray,
    grid: Grid,
    axis: int,
    *,
    sign: int,
    snr: float | None,
    options: tuple[SwiOptions, NoiseMaskOptions | None, HighpassOptions],
) -> Section:
    weighting, masking, filtering = options
    limits = bright_limits(images["Magnitude"])
    rows = [Row(label, image, limits) for label, image in images.items()]
    rows[0] = Row("Magnitude and mask", images["Magnitude"], limits, outline=mask)
    rows.insert(1, Row("Filtered phase", phase, signed_limits(phase[mask], 98), units="rad"))
    side = "positive" if sign > 0 else "negative"
    kind = side if weighting.phase_mask == "auto" else weighting.phase_mask
    citations = ["ng"] * (filtering.method == "sdf")
    masked = ""
    if masking is not None and masking.method != "magnitude":
        masked = f"noise was masked by {masking.method.upper()} (Rowe et al.), "
        citations.append("rowe")
    return Section(
        "Susceptibility-weighted imaging",
        f"For SWI, {masked}background phase was removed by {_FILTERS[filtering.method]} with "
        f"σ = {filtering.width:g} mm, and a {kind} phase mask of strength {weighting.strength:g} "
        "was applied to the magnitude.",
        citations,
        [("Veins should be dark in the SWI and its projection.", montage(rows, grid, mask, axis))],
        {"SNR": snr, "Filtered phase SD (rad)": float(phase[mask].std())},
        {"Phase handedness": f"veins taken to have {side} phase"},
    )
