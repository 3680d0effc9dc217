"""A sagittal slice of the cervical cord, acquired as in Kafali 2018, sections 3.4 and 4.2.

The first axis runs from foot to head and the second from back to front, with the phase encoding.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from pydra_mrphase.io.gradients import GradientTable
from pydra_mrphase.phantoms.sampling import add_noise

# Array axes to world axes: foot–head, back–front, and across the slices.
SAGITTAL = np.array([[0, 0, 1], [0, 1, 0], [1, 0, 0]])
COVERAGE = 0.625

_FLUID_DIFFUSIVITY, _OTHER_DIFFUSIVITY = 7e-3, 1.5e-3  # pulsation raises the fluid's
_WHITE, _GREY = (1.5e-3, 0.3e-3), (1.2e-3, 0.75e-3)  # along and across the cord


@dataclass(frozen=True, eq=False)
class Cord:
    """The b = 0 image, the shares of three tissues in it, and the places that nerve roots shake."""

    unweighted: np.ndarray
    white: np.ndarray
    grey: np.ndarray
    fluid: np.ndarray
    roots: tuple[tuple[float, float], ...]

    @property
    def mask(self) -> np.ndarray:
        return np.asarray(self.white + self.grey > 0.95)

    @property
    def zones(self) -> np.ndarray:
        """The cord where local motion makes the repeats cancel."""
        return np.asarray(self.mask & (sum(self.bump(root, 1.6) for root in self.roots) > 0.6))

    def bump(self, root: tuple[float, float], width: float) -> np.ndarray:
        """Gaussian along the cord; across it, flat for 8 pixels and tapered for 4 on each side."""
        x, y = np.indices(self.white.shape)
        taper = np.cos(np.pi / 2 * np.clip((np.abs(y - root[1]) - 4) / 4, 0, 1)) ** 2
        return np.asarray(np.exp(-0.5 * ((x - root[0]) / width) ** 2) * taper)

    def images(self, table: GradientTable) -> np.ndarray:
        """The true (x, y, volume). The cord runs along the world's z."""
        along = table.directions[:, 2] ** 2
        other = 1 - self.white - self.grey - self.fluid
        tissues = [
            (self.white, _WHITE[1] + (_WHITE[0] - _WHITE[1]) * along),
            (self.grey, _GREY[1] + (_GREY[0] - _GREY[1]) * along),
            (self.fluid, _FLUID_DIFFUSIVITY),
            (other, _OTHER_DIFFUSIVITY),
        ]
        decay = sum(share[..., None] * np.exp(-table.bvals * d) for share, d in tissues)
        return np.asarray(self.unweighted[..., None] * decay, np.float32)


def drawn_cord(shape: tuple[int, int] = (192, 48)) -> Cord:
    """A curved cord in its fluid, between vertebrae and muscle."""
    x, y = np.indices(shape)
    middle = shape[1] / 2 + 3 * np.sin(x / shape[0] * 4)
    across = y - middle

    def soft(region: np.ndarray) -> np.ndarray:
        return np.asarray(ndimage.gaussian_filter(region.astype(float), 0.6))

    grey, cord, canal = (soft(np.abs(across) < half) for half in (1.2, 5, 8.5))
    discs = soft((across > 10) & (x % 22 < 5))
    outside = 0.22 + 0.08 * np.sin(x / 5) * np.cos(y / 3) + 0.35 * discs
    unweighted = 0.9 * cord + 0.1 * grey + 2.6 * (canal - cord) + outside * (1 - canal)
    roots = tuple((float(at), float(middle[at, 0])) for at in (shape[0] // 3, 2 * shape[0] // 3))
    return Cord(unweighted, cord - grey, grey, canal - cord, roots)


def measured_cord(t2: np.ndarray, segmentation: np.ndarray) -> Cord:
    """From a real T2-weighted slice and its cord mask. Fluid is what is bright beside the cord."""
    inside = segmentation > 0.5
    unweighted = t2 / np.median(t2[inside])
    near = ndimage.binary_dilation(inside, iterations=6) & ~inside
    cord, fluid = (
        ndimage.gaussian_filter(1.0 * m, 0.5) for m in (inside, near & (unweighted > 1.3))
    )
    rows = (len(t2) // 3, 2 * len(t2) // 3)
    roots = tuple((float(row), float(np.flatnonzero(inside[row]).mean())) for row in rows)
    return Cord(unweighted, cord, np.zeros_like(cord), fluid, roots)


def acquire(
    cord: Cord,
    table: GradientTable,
    noise_to_signal: float,
    coverage: float = COVERAGE,
    coils: int = 1,
    seed: int = 0,
) -> np.ndarray:
    """Zero-filled complex images, (x, y, volume, coil), of every row of the table.

    Each weighted volume has its own constant phase, k-space shift and local bumps, which grow with
    the gradient's back–front part. The noise is set against the brightest weighted pixel.
    """
    rng = np.random.default_rng(seed)
    truth = cord.images(table)
    x, y = (
        index / n - 0.5 for index, n in zip(np.indices(truth.shape[:2]), truth.shape, strict=False)
    )
    phase = np.zeros(truth.shape, np.float32)
    for n in np.flatnonzero(table.bvals > 0):
        shift = rng.uniform(-0.2, 0.8, 2)
        phase[..., n] = rng.uniform(-np.pi, np.pi) + 2 * np.pi * (shift[0] * x + shift[1] * y)
        for root in cord.roots:
            height = rng.uniform(-1.3, 1.3) * np.pi * abs(table.directions[n, 1])
            phase[..., n] += height * cord.bump(root, rng.uniform(1.2, 2.0))
    places = np.linspace(-0.5, 0.5, coils)
    profiles = np.exp(
        -4 * (x[..., None] - places) ** 2 + 1j * (3 * places + (y + places[0] * x)[..., None])
    )
    profiles /= np.linalg.norm(profiles, axis=-1, keepdims=True)
    signal = (truth * np.exp(1j * phase))[..., None] * profiles[:, :, None].astype(np.complex64)
    sigma = noise_to_signal * truth[..., table.bvals > 0].max()
    lines = fft.fftshift(fft.fft(add_noise(signal, sigma, rng), axis=1), axes=1)
    lines[:, : round((1 - coverage) * truth.shape[1])] = 0
    return np.asarray(fft.ifft(fft.ifftshift(lines, axes=1), axis=1))


def one_direction(repeats: int = 16) -> GradientTable:
    """b = 0 and b = 500 along the back–front axis, where the cord moves most."""
    return GradientTable(
        np.tile([0.0, 500], repeats), np.tile([[0.0, 0, 0], [0, 1, 0]], (repeats, 1))
    )
