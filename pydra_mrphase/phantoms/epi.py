"""Distorted echo-planar images of the head.

Spins are carried forward to where the field puts them and counted into voxels. That shares nothing
with unwarping, which pulls values back by interpolation.
"""

import numpy as np

from pydra_mrphase.io.gradients import GradientTable
from pydra_mrphase.io.grid import Grid
from pydra_mrphase.phantoms import head
from pydra_mrphase.phantoms.sampling import world_points

_SPINS_A_VOXEL = 6


def distorted_shares(grid: Grid, pe_direction: str, readout_time: float) -> dict[str, np.ndarray]:
    """Each tissue's density as an EPI shows it. A readout time of zero gives the truth."""
    axis, sign = "ijk".index(pe_direction[0]), -1 if pe_direction.endswith("-") else 1
    length = grid.shape[axis]
    indices = [np.arange(n, dtype=float) for n in grid.shape]
    indices[axis] = (np.arange(length * _SPINS_A_VOXEL) + 0.5) / _SPINS_A_VOXEL - 0.5
    points = world_points(grid, indices)
    shift = np.moveaxis(head.field(points), axis, -1) * (sign * readout_time)
    position = indices[axis] + shift
    rows = np.arange(shift[..., 0].size).reshape(*shift.shape[:2], 1) * length

    # A spin is 1/_SPINS_A_VOXEL wide, and is shared between the two voxels that it may straddle.
    left = position - 0.5 / _SPINS_A_VOXEL + 0.5
    first = np.floor(left).astype(int)
    spill = ((left - first - 1) * _SPINS_A_VOXEL + 1).clip(0)
    images = {}
    for name, share in head.tissue_shares(points).items():
        mass = np.moveaxis(share, axis, -1) / _SPINS_A_VOXEL
        counted = sum(
            np.bincount((rows + voxel % length).ravel(), (mass * part).ravel(), rows.size * length)
            for voxel, part in ((first, 1 - spill), (first + 1, spill))
        )
        images[name] = np.moveaxis(np.reshape(counted, (*shift.shape[:2], length)), -1, axis)
    return images


def diffusion_series(shares: dict[str, np.ndarray], table: GradientTable) -> np.ndarray:
    """Noise-free (x, y, z, volume) of the tissues in ``shares``."""
    series = np.zeros((*shares["grey"].shape, len(table.bvals)), np.float32)
    for name, share in shares.items():
        tissue = head.TISSUES[name]
        decay = np.exp(-1e-3 * table.bvals * (table.directions**2 @ tissue.diffusivities))
        series += share[..., None] * (tissue.epi * decay)
    return series


def gradient_table(directions: int, bval: float = 1000, repeats: int = 1) -> GradientTable:
    """One b = 0 and a spiral of directions over the half sphere, the whole table repeated."""
    height = (np.arange(directions) + 0.5) / directions
    angle = np.arange(directions) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - height**2)
    vectors = np.vstack([[0, 0, 0], np.c_[radius * np.cos(angle), radius * np.sin(angle), height]])
    bvals = np.r_[0.0, np.full(directions, bval)]
    return GradientTable(np.tile(bvals, repeats), np.tile(vectors, (repeats, 1)))
