import numpy as np
import pytest

from pydra_mrphase.algorithms import estimate_pileup, unwarp
from tests.helpers import rms

LENGTH, SPINS = 64, 40
Y = (np.arange(LENGTH * SPINS) + 0.5) / SPINS - 0.5


def bump(y, height):
    """A shift that peaks at 36, so that tissue beyond it piles up."""
    return height * np.exp(-(((y - 36) / 6) ** 2))


def encoded(density, height):
    """Through k-space, so with a scanner's ringing, which the estimate knows nothing of."""
    k = np.fft.fftfreq(LENGTH)
    samples = np.exp(-2j * np.pi * k[:, None] * (Y + bump(Y, height))) @ density / SPINS
    return np.broadcast_to(np.abs(np.fft.ifft(samples))[:, None, None], (LENGTH, 3, 3))


def corrected(acquired, height, anatomy=None):
    shift = bump(np.indices(acquired.shape)[0], height)
    found = estimate_pileup(acquired, shift, 0, anatomy)
    shared = unwarp(acquired, shift, 0, brightness=found.brightness, gain=found.gain)
    return unwarp(acquired, shift, 0), shared


@pytest.mark.parametrize("height", [6, 9])
def test_signal_goes_back_to_tissue_and_not_to_air(height):
    density = ((Y > 8) & (Y < 41.5)) * 1.0
    truth, acquired = encoded(density, 0), encoded(density, height)
    plain, shared = corrected(acquired, height, truth)
    assert rms(shared - truth) < 0.7 * rms(plain - truth)
    assert shared.sum() == pytest.approx(acquired.sum(), rel=0.03)


def test_a_lesion_that_the_anatomy_lacks_keeps_its_signal():
    healthy, lesion = ((Y > 8) & (Y < 56)) * 1.0, np.abs(Y - 40) < 1.5
    without, found = (
        corrected(encoded(density, 5), 5, encoded(healthy, 0))[1]
        for density in (healthy, healthy + lesion)
    )
    extra = (found - without)[:, 0, 0]
    assert extra[37:44].sum() == pytest.approx(3, rel=0.1)
    assert abs(extra.argmax() - 40) <= 1


@pytest.mark.parametrize("seed", range(3))
def test_the_anatomy_leaves_no_mark_away_from_compression(seed):
    rng = np.random.default_rng(seed)
    acquired, anatomy = rng.random((2, LENGTH, 3, 3))
    plain, shared = corrected(acquired, 6, anatomy)
    np.testing.assert_array_equal(shared[:34], plain[:34])
    assert np.abs(shared - plain).max() > 0.01


@pytest.mark.parametrize("missing", [0, np.nan])
def test_an_anatomy_that_says_nothing_changes_nothing(missing):
    acquired = encoded(Y < 41.5, 9)
    np.testing.assert_array_equal(
        corrected(acquired, 9, np.full(acquired.shape, missing))[1], corrected(acquired, 9)[1]
    )
