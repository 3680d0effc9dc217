"""Proton resonance frequency thermometry (Langley 2011, chapter 4)."""

from pydra_mrphase.algorithms.thermometry.temperature import (
    Temperature,
    ThermometryOptions,
    temperature_change,
    thermal_dose,
    time_course,
)

__all__ = ["Temperature", "ThermometryOptions", "temperature_change", "thermal_dose", "time_course"]
