"""sub-02: a complex DWI of the spinal cord, with repeats that disagree in phase."""

from pathlib import Path

import numpy as np

from pydra_mrphase.io import read_image
from pydra_mrphase.phantoms import cord, epi
from pydra_mrphase.phantoms.demo import Part, Score, rms
from pydra_mrphase.phantoms.files import write_parts
from pydra_mrphase.phantoms.sampling import centred_grid

_DIRECTIONS = 12


def simulate(folder: Path) -> Part:
    anatomy, table = cord.drawn_cord((112, 48)), epi.gradient_table(_DIRECTIONS, 500, repeats=16)
    signal = cord.acquire(anatomy, table, noise_to_signal=0.25)[:, :, None, :, 0]
    grid = centred_grid(signal.shape[:3], (1, 1, 4), cord.SAGITTAL)
    write_parts(folder / "bids/sub-02/dwi/sub-02_part-{}_dwi.nii.gz", signal, grid, table)

    def score() -> list[Score]:
        count = _DIRECTIONS + 1
        truth = anatomy.images(table)[..., :count]
        found = read_image(folder / "derivatives/sub-02/dwi/sub-02_desc-preproc_dwi.nii.gz").data[
            :, :, 0
        ]
        averaged = np.abs(signal).reshape(*truth.shape[:2], -1, count).mean(axis=2)
        error, plain = (
            100 * rms((i - truth)[..., 1:]) / truth[..., 1:].max() for i in (found, averaged)
        )
        adcs = [np.log(i[..., :1] / i[..., 1:])[anatomy.mask].mean() for i in (found, truth)]
        return [
            Score("PC-NLM, RMS error (% of peak)", error, f"{plain:.3g} by magnitude averaging"),
            Score("PC-NLM, cord ADC error (%)", 100 * abs(adcs[0] / adcs[1] - 1)),
        ]

    return Part(score)
