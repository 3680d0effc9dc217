"""Fully sampled, Cartesian, multi-coil 2D k-space in the ISMRMRD format."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

from pydra_mrphase.errors import InputError
from pydra_mrphase.io.gradients import GradientTable, read_table, table_length
from pydra_mrphase.io.grid import Grid
from pydra_mrphase.io.nifti import MAX_VOXELS
from pydra_mrphase.io.notes import Notes
from pydra_mrphase.io.sidecar import Sidecar
from pydra_mrphase.io.slice_series import SliceSeries
from pydra_mrphase.io.text import require_file

_NOT_IMAGING = (
    "NOISE_MEASUREMENT", "PARALLEL_CALIBRATION", "NAVIGATION_DATA", "PHASECORR_DATA",
    "HPFEEDBACK_DATA", "DUMMYSCAN_DATA", "RTFEEDBACK_DATA", "SURFACECOILCORRECTIONSCAN_DATA",
)  # fmt: skip
_LPS_TO_RAS = np.array([-1, -1, 1])
_BLOCK = 256
_USE_IMAGES = "Reconstruct it with another tool, and give the complex images."


def open_ismrmrd(
    path: Path, table_files: tuple[Path | None, Path | None], notes: Notes
) -> SliceSeries:
    """The file's images by slice. Lines that partial Fourier left out stay zero."""
    with _opened(path) as (ismrmrd, container):
        header, lines = container.header, container.acquisitions.data
        # In blocks, since HDF5 loads each line's samples along with its header.
        heads = np.concatenate(
            [lines[n : n + _BLOCK]["head"].copy() for n in range(0, len(lines), _BLOCK)]
        )
        encoding = header.encoding[0]

    def flagged(*names: str) -> np.ndarray:
        bits = sum(1 << (getattr(ismrmrd, f"ACQ_IS_{name}") - 1) for name in names)
        return np.asarray(heads["flags"] & np.uint64(bits) > 0)

    imaging = ~flagged(*_NOT_IMAGING) | flagged("PARALLEL_CALIBRATION_AND_IMAGING")
    rows = np.flatnonzero(imaging & (heads["encoding_space_ref"] == 0))
    if not rows.size:
        raise InputError("holds no imaging data. Check that this is the right file.", path)
    backwards, heads = flagged("REVERSE")[rows], heads[rows]
    if backwards.any():
        notes.warn(f"{path.name}: reversed lines were flipped, with no correction of EPI ghosts.")
    index, size = heads["idx"], encoding.encodedSpace.matrixSize
    limit = encoding.encodingLimits.kspace_encoding_step_1
    line = (
        index["kspace_encode_step_1"].astype(int)
        - (limit.center if limit else size.y // 2)
        + size.y // 2
    )
    grid, slices = _geometry(encoding, heads)
    counters, volume = _volumes(index)
    coils = int(heads["active_channels"].max())
    _require_supported(path, encoding, heads, line, slices * len(counters) + volume)
    if size.x * size.y * coils * len(counters) > MAX_VOXELS:
        raise InputError("its header claims more voxels than the limit. Convert it again.", path)

    def read(number: int) -> np.ndarray:
        space = np.zeros((coils, len(counters), size.y, size.x), np.complex64)
        chosen = np.flatnonzero(slices == number)
        with _opened(path) as (_, container):
            for block in np.array_split(chosen, 1 + len(chosen) // _BLOCK):
                for n, record in zip(block, container.acquisitions.data[rows[block]], strict=True):
                    samples = record["data"].view(np.complex64).reshape(coils, -1)
                    _place(samples, heads[n], backwards[n], space[:, volume[n], line[n]])
        images = fft.fftshift(
            fft.ifft2(fft.ifftshift(space, (2, 3)), norm="ortho", overwrite_x=True), (2, 3)
        )
        start = size.x // 2 - grid.shape[0] // 2  # drops the readout's oversampling
        return np.asarray(images[..., start : start + grid.shape[0]].transpose(3, 2, 1, 0))

    contrasts = np.unique(counters[:, 2:], axis=0, return_inverse=True)[1].ravel()
    table = _table(path, grid, header, counters, table_files, notes)
    return SliceSeries(path, grid, Sidecar(path, {}), 2, contrasts, table, read)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    require_file(path)
    try:
        with warnings.catch_warnings():  # the package changes the filters when it loads
            import ismrmrd
    except ImportError:
        raise InputError("raw data need the ismrmrd package: pip install ismrmrd.", path) from None
    try:
        with ismrmrd.File(str(path), "r") as file:
            yield ismrmrd, file[sorted(file.find_data())[0]]
    except (OSError, LookupError, AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"not a whole ISMRMRD file ({error}). Convert it again.", path) from None


def _require_supported(
    path: Path, encoding: Any, heads: np.ndarray, line: np.ndarray, image: np.ndarray
) -> None:
    trajectory, size = encoding.trajectory.value, encoding.encodedSpace.matrixSize
    if trajectory != "cartesian":
        raise InputError(f"its trajectory is {trajectory}, not Cartesian. {_USE_IMAGES}", path)
    if size.z > 1 or heads["idx"]["kspace_encode_step_2"].any():
        raise InputError(f"it is encoded in 3D, and only 2D slices are read. {_USE_IMAGES}", path)
    if line.min() < 0 or line.max() >= size.y:
        raise InputError("its lines lie outside its header's matrix. Convert it again.", path)
    counts = np.zeros((image.max() + 1, size.y), int)
    np.add.at(counts, (image, line), 1)
    if counts.max() > 1:
        raise InputError(
            "lines repeat under the same counters. Number the repeats in idx.average.", path
        )
    if not counts[:, line.min() : line.max() + 1].all() or not counts[:, size.y // 2].all():
        raise InputError(
            f"k-space is undersampled: lines are missing, as in parallel imaging. {_USE_IMAGES}",
            path,
        )


def _place(samples: np.ndarray, head: Any, backwards: bool, row: np.ndarray) -> None:
    """Copy a readout into (coil, x), with its centre sample in the middle."""
    count, length = samples.shape[1], row.shape[1]
    kept = np.arange(head["discard_pre"], count - head["discard_post"])
    centre = int(head["center_sample"]) or count // 2
    if count == length or backwards:
        target = (count - 1 - kept if backwards else kept) + length // 2 - count // 2
    else:
        target = kept - centre + length // 2
    inside = (target >= 0) & (target < length)
    row[:, target[inside]] = samples[:, kept[inside]]


def _volumes(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each volume's counters (average, repetition, contrast, set, phase, user…), in the order of
    acquisition, and each line's volume."""
    named = [index[name] for name in ("average", "repetition", "contrast", "set", "phase")]
    keys = np.column_stack(named)
    if len(np.unique(np.c_[keys, index["slice"], index["kspace_encode_step_1"]], axis=0)) < len(
        keys
    ):
        keys = np.c_[
            keys, index["user"]
        ]  # only where needed: some converters keep other things there
    counters, first, volume = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return counters[order], np.argsort(order)[volume.ravel()]


def _geometry(encoding: Any, heads: np.ndarray) -> tuple[Grid, np.ndarray]:
    """The grid, and each line's slice in order of position."""
    encoded, shown = encoding.encodedSpace, encoding.reconSpace.fieldOfView_mm
    matrix = np.array([encoded.matrixSize.x, encoded.matrixSize.y])
    voxel = np.array([encoded.fieldOfView_mm.x, encoded.fieldOfView_mm.y]) / matrix
    voxel = np.where(voxel > 0, voxel, 1)
    shape = np.rint(np.array([shown.x, shown.y]) / voxel).astype(int)
    shape = np.where((shape > 0) & (shape < matrix), shape, matrix)
    axes = np.column_stack(
        [heads[name][0] * _LPS_TO_RAS for name in ("read_dir", "phase_dir", "slice_dir")]
    )
    axes = axes if abs(np.linalg.det(axes)) > 0.5 else np.eye(3)
    _, first, slices = np.unique(heads["idx"]["slice"], return_index=True, return_inverse=True)
    positions = heads["position"][first] * _LPS_TO_RAS
    order = np.argsort(positions @ axes[:, 2], kind="stable")
    spacing = (
        np.ptp(positions @ axes[:, 2]) / max(1, len(order) - 1) or encoded.fieldOfView_mm.z or 1
    )
    affine = np.eye(4)
    affine[:3, :3] = axes * (*voxel, spacing)
    affine[:3, 3] = positions[order[0]] - affine[:3, :2] @ (shape // 2)
    return Grid((int(shape[0]), int(shape[1]), len(order)), affine), np.argsort(order)[slices]


def _table(
    path: Path,
    grid: Grid,
    header: Any,
    counters: np.ndarray,
    given: tuple[Path | None, Path | None],
    notes: Notes,
) -> GradientTable | None:
    """A row for each volume: from files with a row a volume or a contrast, else from the header."""
    if given[0] is not None:
        # Try every volume, then all but averages as contrasts, then all but repetitions too.
        choices = [np.arange(len(counters))]
        choices += [
            np.unique(counters[:, :n:-1], axis=0, return_inverse=True)[1].ravel() for n in (0, 1)
        ]
        rows = next((c for c in choices if c.max() + 1 == table_length(given[0])), choices[0])
        table = read_table(path, grid, int(rows.max()) + 1, notes, *given)
        return GradientTable(table.bvals[rows], table.directions[rows])
    sequence = header.sequenceParameters
    if not (sequence and sequence.diffusion and sequence.diffusionDimension):
        return None
    names = ["average", "repetition", "contrast", "set", "phase", *(f"user_{n}" for n in range(8))]
    dimension = sequence.diffusionDimension.value
    column = names.index(dimension) if dimension in names else len(names)
    if column >= counters.shape[1] or counters[:, column].max() >= len(sequence.diffusion):
        raise InputError("its diffusion table does not fit its data. Pass --bval and --bvec.", path)
    entries = [sequence.diffusion[row] for row in counters[:, column]]
    vectors = np.array(
        [[getattr(e.gradientDirection, a) for a in ("rl", "ap", "fh")] for e in entries]
    )
    lengths = np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)
    return GradientTable(
        np.array([e.bvalue for e in entries], float), vectors * _LPS_TO_RAS / lengths
    )
