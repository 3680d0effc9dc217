"""The shapes whose field is modelled: each object, continued where the image cuts it off."""

import numpy as np
from scipy import ndimage

_EXTENSION_MM = 30  # what lies further is smooth within the image, and joins the background


def object_shapes(
    labels: np.ndarray,
    names: list[int],
    box: tuple[slice, ...],
    voxel_size: np.ndarray,
    extend: bool,
) -> tuple[list[np.ndarray], tuple[slice, ...]]:
    """Each object's share of the voxels of a grid about ``box``, and where ``box`` lies in it."""
    cut = np.array(
        [[extend and np.take(labels, end, axis).any() for end in (0, -1)] for axis in range(3)]
    )
    margins = cut * np.ceil(_EXTENSION_MM / voxel_size).astype(int)[:, None]
    inner = tuple(
        slice(m[0], m[0] + part.stop - part.start) for m, part in zip(margins, box, strict=True)
    )
    beyond = np.pad(np.zeros(labels[box].shape, bool), margins, constant_values=True)
    shapes = []
    for name in names:
        own = labels[box] == name
        shape = np.pad(own, margins).astype(np.float32)
        faces = (
            np.array([[np.take(own, end, axis).sum() for end in (0, -1)] for axis in range(3)])
            * cut
        )
        if faces.any():
            shape += _continuation(shape, own, faces, inner) * beyond
        shapes.append(shape)
    return shapes, inner


def _continuation(
    shape: np.ndarray, own: np.ndarray, faces: np.ndarray, inner: tuple[slice, ...]
) -> np.ndarray:
    """The object's last whole cross-sections, carried on along the line through their centres."""
    axis = int(np.argmax(faces.sum(axis=1)))
    sections, planes = np.moveaxis(own, axis, 0), np.moveaxis(shape, axis, 0)
    filled = sections.any(axis=(1, 2))
    clipped = np.array([one[[0, -1]].any() or one[:, [0, -1]].any() for one in sections])
    whole = np.flatnonzero(filled & ~clipped if (filled & ~clipped).any() else filled)
    centres = np.array([ndimage.center_of_mass(sections[n]) for n in whole])
    drift = np.polyfit(whole, centres, 1)[0] if len(whole) > 1 else np.zeros(2)
    result = np.zeros_like(planes)
    for end, step, open_end in (
        (whole[0], -1, clipped[: whole[0]]),
        (whole[-1], 1, clipped[whole[-1] :]),
    ):
        if faces[axis, max(step, 0)] or open_end.any():
            last = end + inner[axis].start
            for n in range(last + step, len(planes) if step > 0 else -1, step):
                result[n] = ndimage.shift(planes[last], drift * (n - last), order=1)
    return np.moveaxis(result, 0, axis)
