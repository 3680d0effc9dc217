"""PC-NLM's magnitude average, with two corrections of the bias that the filter leaves in the ADC.

Neither is in the paper. With ``guided`` and ``restore`` off, this is its method as published.
"""

import numpy as np

from pydra_mrphase.algorithms.pcnlm.nlm import non_local_means
from pydra_mrphase.algorithms.pcnlm.options import PcnlmOptions

# Pixels whose b = 0 signals differ by this share weigh 1/e as much for one another.
_GUIDE_WIDTH = 0.3
# With this many repeats, the unfiltered average and the filtered one are equally trusted.
_EVEN_REPEATS = 11


def filter_and_average(
    stack: np.ndarray, sigma: np.ndarray, unweighted: np.ndarray | None, options: PcnlmOptions
) -> tuple[np.ndarray, np.ndarray]:
    """The image of complex (x, y, repeat, direction), and what complex averaging would keep of it.

    ``sigma`` is an (x, y) map, and ``unweighted`` the finished b = 0 image, if it is to guide.
    """
    guide = None
    if unweighted is None or not sigma.all():
        filtered = non_local_means(stack, sigma, options.beta)
    else:
        # The filter blurs a weighted image far more than the brighter b = 0, so their ratio would
        # be wrong at every edge. Put b = 0 through the same weights, and divide out what they did.
        lifted = (unweighted + 0.3 * sigma) * stack.any(axis=(2, 3))
        guide = np.log(np.maximum(lifted, 0.3 * sigma)) / _GUIDE_WIDTH
        sharp = np.broadcast_to(lifted[..., None, None], (*stack.shape[:3], 1))
        filtered, blurred = _carrying(stack, sharp, sigma, options.beta, guide)
        filtered = filtered * (sharp / np.where(blurred.real > 0, blurred.real, 1))
    size = np.abs(filtered)
    image = size.mean(axis=2)
    kept = np.abs(filtered.mean(axis=2)) / np.maximum(image, 1e-30)
    if options.restore and sigma.all():
        # Turned by its filtered phase, a repeat is real, so this mean has no blur and no floor.
        plain = np.mean((stack * (filtered.conj() / np.maximum(size, 1e-30))).real, axis=2)
        image = _restored(image, plain, sigma, stack.shape[2], guide)
    return image, image * kept


def _restored(
    image: np.ndarray, plain: np.ndarray, sigma: np.ndarray, repeats: int, guide: np.ndarray | None
) -> np.ndarray:
    """Add back what the filter removed: in part as it is, and for the rest its local mean."""
    lost = (plain - image)[:, :, None]
    width = 2 * sigma / np.sqrt(repeats)
    local = _carrying(plain[:, :, None], lost, width, 0.5, None if guide is None else 2 * guide)[1]
    share = repeats / (repeats + _EVEN_REPEATS)
    # In dark pixels the filtered phase follows the noise, and the plain mean has a floor after all.
    bright = np.clip(image / (1.2 * sigma[..., None]) - 1, 0, 1)
    return np.asarray(image + bright * (share * lost + (1 - share) * local)[:, :, 0]).clip(0)


def _carrying(
    stack: np.ndarray,
    passenger: np.ndarray,
    sigma: np.ndarray,
    beta: float,
    guide: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Filter a stack, and with the same weights a passenger that is too faint to change them."""
    faint = float(1e-3 * sigma.min() / (np.abs(passenger).max() or 1))
    joined = np.concatenate([stack, (faint * passenger).astype(np.float32)], axis=3)
    own = stack.shape[3]
    result = non_local_means(joined, sigma, beta * own / joined.shape[3], guide)
    return result[..., :own], result[..., own:] / faint
