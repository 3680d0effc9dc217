"""Masks of where an image has signal."""

import numpy as np
from scipy import ndimage

from pydra_mrphase.algorithms.arrays import box_sum, by_slabs, finite, phasor, sample


def signal_mask(magnitude: np.ndarray, phase: np.ndarray | None = None) -> np.ndarray:
    """The voxels of a 2D or 3D image that hold tissue, small holes included.

    Phase tells dim tissue from noise where brightness alone cannot, so with it the mask also
    holds at low SNR. An image without air is kept whole.
    """
    if magnitude.flags.f_contiguous and not magnitude.flags.c_contiguous:
        return signal_mask(magnitude.T, None if phase is None else phase.T).T
    magnitude = np.asarray(finite(magnitude), np.float32)
    smooth = box_sum(magnitude) / np.float32(3**magnitude.ndim)
    bright = float(np.percentile(sample(smooth), 99))
    if bright < 1e-6 * smooth.max():  # the object fills less than a hundredth of the image
        bright = float(smooth.max())
    level = 0.06 * bright
    if phase is None and (dark := sample(smooth[(smooth > 0) & (smooth < 0.1 * bright)])).size:
        level = float(np.clip(2.5 * np.median(dark), level, 0.1 * bright))
    mask = smooth > level
    if phase is not None:
        coherent = phase_coherence(finite(phase), magnitude > 0) > 0.45
        noise = sample(smooth[~coherent & (magnitude > 0)])
        if noise.size > 0.02 * min(smooth.size, 200_000):
            mask &= coherent | (smooth > 2 * np.median(noise))
    # Take back the rim that smoothing lit up outside the object.
    mask &= (magnitude > 0.45 * smooth) | ~box_sum(~mask)
    return fill_holes(without_specks(mask), 0.02 * mask.sum()) & (magnitude > 0)


def phase_coherence(phase: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """How well the phase steps about each voxel agree: 1 on any even slope, near 0 in noise."""
    if phase.flags.f_contiguous and not phase.flags.c_contiguous:
        return phase_coherence(phase.T, valid.T).T
    axes = [axis for axis in range(phase.ndim) if phase.shape[axis] > 1]
    passes = 1 if len(axes) == 3 else 2  # a slice has fewer steps to average, so reach further

    def local_sum(values: np.ndarray) -> np.ndarray:
        for _ in range(passes):
            values = box_sum(values)
        return values

    def of_slab(slab: slice) -> np.ndarray:
        signal = phasor(phase[slab], valid[slab])
        total, count = np.zeros((2, *signal.shape), np.float32)
        for axis in axes:
            steps = np.zeros_like(signal)
            lines = np.moveaxis(signal, axis, 0)
            np.multiply(lines[1:], lines[:-1].conj(), out=np.moveaxis(steps, axis, 0)[1:])
            total += np.abs(local_sum(steps))
            count += steps != 0
        return np.asarray(total / np.maximum(local_sum(count), 1))

    return by_slabs(of_slab, np.empty(phase.shape, np.float32), halo=passes + 1)


def fill_holes(mask: np.ndarray, largest: float) -> np.ndarray:
    """The mask with each enclosed hole filled, up to a size of ``largest`` voxels."""
    labels, count = ndimage.label(~mask)
    fill = _sizes(labels, count) <= largest
    for axis in range(mask.ndim):
        if mask.shape[axis] > 2:
            fill[np.take(labels, [0, -1], axis)] = False
    return np.asarray(mask | fill[labels])


def largest_part(mask: np.ndarray) -> np.ndarray:
    """The largest connected part of a mask."""
    labels, sizes = _parts(mask)
    return np.asarray((labels == np.argmax(sizes)) & mask)


def without_specks(mask: np.ndarray) -> np.ndarray:
    """The mask less its parts of a few voxels, which noise makes."""
    labels, sizes = _parts(mask)
    return np.asarray(mask & (sizes >= min(27, 0.1 * sizes.max()))[labels])


def _parts(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    labels, count = ndimage.label(mask)
    return labels, _sizes(labels, count)


def _sizes(labels: np.ndarray, count: int) -> np.ndarray:
    """The size of each label but 0, counted in pieces since bincount widens its input."""
    pieces = np.array_split(labels.ravel(), 1 + labels.size // (1 << 20))
    sizes = np.sum([np.bincount(piece, minlength=count + 1) for piece in pieces], axis=0)
    sizes[0] = 0
    return np.asarray(sizes)
