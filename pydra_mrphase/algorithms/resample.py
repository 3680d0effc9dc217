"""Moves a volume to another grid, through world space."""

import numpy as np
from scipy import ndimage

from pydra_mrphase.algorithms.regularise import extrapolate
from pydra_mrphase.errors import InputError

NO_OVERLAP = (
    "the field map and the EPI hardly overlap in space. "
    "Check their affines, and that they come from one session."
)


def resample(
    volume: np.ndarray,
    affine: np.ndarray,
    shape: tuple[int, ...],
    target_affine: np.ndarray,
    order: int = 3,
) -> np.ndarray:
    """The volume on the target grid, by splines. Its border values continue beyond it."""
    mapping = np.linalg.solve(affine, target_affine)
    volume = np.asarray(volume, np.float32)
    if volume.shape == tuple(shape) and np.allclose(mapping, np.eye(4), atol=1e-4):
        return volume
    return np.asarray(
        ndimage.affine_transform(volume, mapping, output_shape=shape, order=order, mode="nearest")
    )


def covered(
    source_shape: tuple[int, ...],
    affine: np.ndarray,
    shape: tuple[int, ...],
    target_affine: np.ndarray,
) -> np.ndarray:
    """The voxels of the target grid that lie within the source's field of view."""
    mapping = np.linalg.solve(affine, target_affine)
    index = np.indices(shape, np.float32, sparse=True)
    inside = np.ones(shape, bool)
    for row, length in zip(mapping, source_shape, strict=False):
        position = row[0] * index[0] + row[1] * index[1] + row[2] * index[2] + row[3]
        inside &= np.abs(position - (length - 1) / 2) <= length / 2
    return inside


def field_on_grid(
    field: np.ndarray, affine: np.ndarray, shape: tuple[int, ...], target_affine: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A field on an EPI's grid, extrapolated past its own field of view, and where it reaches."""
    inside = covered(field.shape, affine, shape, target_affine)
    if not inside.any():
        raise InputError(NO_OVERLAP)
    own, target = (np.linalg.norm(a[:3, :3], axis=0) for a in (affine, target_affine))
    # The Jacobian is the field's slope. Splines sharpen its noise, so they serve only where the map
    # is much coarser than the EPI, and straight lines would make it a staircase.
    order = 3 if own.max() > 1.4 * target.max() else 1
    moved = resample(field, affine, shape, target_affine, order)
    return extrapolate(moved, inside, target), inside
