"""References and measures for SWI, shared by its benchmarks and tests."""

import numpy as np
from scipy import ndimage

from pydra_mrphase.algorithms import highpass, unwrap_phase
from pydra_mrphase.algorithms.swi import NoiseMaskOptions, noise_mask
from pydra_mrphase.phantoms.sampling import centred_grid
from pydra_mrphase.phantoms.veins import rowe_disc, veined_brain
from tests.helpers import rms


def literal_sdf(phase, mask, sigma, power=3):
    """Ng's equations 2 to 4 as written, with ``sigma`` in pixels."""

    def blur(values, width):
        return ndimage.gaussian_filter(
            values.astype(np.float32), (width, width, 0), mode="constant", truncate=1
        )

    typical = mask & (np.abs(phase - phase[mask].mean()) <= phase[mask].std())
    shares, result = np.round(blur(typical, sigma) ** power, 2), np.zeros(phase.shape)
    for share in np.unique(shares[mask]):
        here = mask & (shares == share)
        width = round(float(share), 2) * sigma
        result[here] = phase[here] - blur(phase * mask, width)[here] / blur(mask, width)[here]
    return result


def ctm_errors(snr, settings):
    """Type I and type II error on the chapter's disc."""
    signal, disc = rowe_disc(snr)
    mask = noise_mask(
        np.abs(signal), np.angle(signal), NoiseMaskOptions(method="ctm", ctm=settings)
    ).mask
    return 1 - mask[disc].mean(), mask[~disc].mean()


def filter_scores(method):
    """(RMS background within 4 mm of the surface, vein contrast in deep tissue), in radians."""
    grid = centred_grid((300, 360, 5), (0.5, 0.5, 2), centre=(0, 0, -5))
    scan = veined_brain(grid, [0.02], snr=60)
    depth = np.stack(
        [0.5 * ndimage.distance_transform_edt(scan.brain[..., n]) for n in range(5)], -1
    )
    signal = scan.signal[..., 0]
    plain = signal * np.exp(-2j * np.pi * 0.02 * scan.local)
    with_veins, without = (
        highpass(
            unwrap_phase(np.angle(z), np.abs(z), scan.brain),
            scan.brain,
            grid.voxel_size,
            np.abs(z),
            method,
        )
        for z in (signal, plain)
    )
    deep = depth > 15
    contrast = (
        with_veins[deep & (scan.veins > 0.8)].mean() - with_veins[deep & (scan.veins < 0.05)].mean()
    )
    return rms(without[scan.brain & (depth <= 4)]), contrast
