"""A heated gel at 3 T, as in Langley 2011, section 4.3.1."""

import numpy as np

from pydra_mrphase.phantoms.sampling import add_noise

FIELD_STRENGTH, ECHO_TIME = 3.0, 0.012
RADIANS_A_DEGREE = -2 * np.pi * 42.577e6 * FIELD_STRENGTH * 0.01e-6 * ECHO_TIME


def hot_spot(shape: tuple[int, ...], centre: tuple[float, ...], width: float = 4) -> np.ndarray:
    """A Gaussian of height 1, whose σ is ``width`` voxels."""
    squared = sum((index - at) ** 2 for index, at in zip(np.indices(shape), centre, strict=True))
    return np.asarray(np.exp(-squared / (2 * width**2)))


def heated_gel(peaks: list[float], snr: float, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """(signal, true change in °C) as (128, 128, 1, frame), with a hot spot of each peak in turn.

    The background spans several turns, is no polynomial, and drifts from frame to frame.
    """
    x, y = (index[..., None, None] / 64 - 1 for index in np.indices((128, 128)))
    background = (
        9 * x + 7 * y * y - 5 * x * y + 3 * np.sin(2 * x + y) + 4 / ((x - 1.6) ** 2 + y * y)
    )
    drift = (0.05 + 0.03 * x) * np.arange(len(peaks))
    truth = hot_spot((128, 128, 1), (70, 58, 0))[..., None] * peaks
    signal = (np.hypot(x, y) < 0.85) * np.exp(1j * (background + drift + RADIANS_A_DEGREE * truth))
    return add_noise(signal, 1 / snr, np.random.default_rng(seed)), truth
