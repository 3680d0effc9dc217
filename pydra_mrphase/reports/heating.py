"""The report section of thermometry."""

from collections.abc import Mapping

import numpy as np

from pydra_mrphase.algorithms.thermometry import Temperature
from pydra_mrphase.io import Grid
from pydra_mrphase.reports.figures import Row, curves, montage
from pydra_mrphase.reports.section import Section

_METHODS = {
    "gradient": "a polynomial fitted to the phase gradient of unheated tissue (Langley 2011)",
    "rieke": "a polynomial fitted to the unwrapped phase of unheated tissue (Rieke's method)",
    "baseline": "a baseline scan, corrected for drift",
}


def temperature_section(
    found: Temperature, course: Mapping[str, np.ndarray], grid: Grid, method: str
) -> Section:
    hottest = int(np.argmax(np.abs(course["focus"])))
    peak = float(course["focus"][hottest])
    change, error = (
        np.where(found.mask, v[..., hottest], np.nan) for v in (found.change, found.uncertainty)
    )
    reach = max(1.0, 1.1 * abs(peak))
    rows = [
        Row("Change", change, (-reach, reach), "RdBu_r", "°C", found.heated),
        Row(
            "Standard error",
            error,
            (0, 1.5 * float(np.nanpercentile(error, 95)) or 1),
            "viridis",
            "°C",
        ),
    ]
    focus = found.heated if found.heated.any() else found.mask
    figures = [
        (f"Frame {hottest}. The outline is what the fit left out.", montage(rows, grid, focus))
    ]
    if len(course["focus"]) > 1:
        timed = np.isfinite(course["time"]).all()
        along = course["time" if timed else "frame"]
        lines = {name: (along, course[name]) for name in ("focus", "heated_mean", "unheated_sd")}
        figures.append(
            (
                "Temperature against time.",
                curves(lines, "Time (s)" if timed else "Frame", "Change (°C)"),
            )
        )
    return Section(
        "Thermometry",
        "The change in temperature was found from the proton resonance frequency, against "
        f"{_METHODS[method]}.",
        ["langley"],
        figures,
        {
            "Largest change in the focus (°C)": peak,
            "Its standard error (°C)": float(course["focus_uncertainty"][hottest]),
            "Polynomial order": found.order,
        },
    )
