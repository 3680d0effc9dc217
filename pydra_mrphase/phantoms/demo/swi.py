"""sub-03: a two-echo gradient echo of a brain with veins."""

from pathlib import Path

import numpy as np

from pydra_mrphase.io import read_image
from pydra_mrphase.phantoms.demo import Part, Score, rms
from pydra_mrphase.phantoms.files import write_parts
from pydra_mrphase.phantoms.sampling import centred_grid
from pydra_mrphase.phantoms.veins import veined_brain

_ECHO_TIMES = [0.01, 0.02]


def simulate(folder: Path) -> Part:
    grid = centred_grid((200, 240, 12), (0.75, 0.75, 1.5), centre=(0, 0, 10))
    scan = veined_brain(grid, _ECHO_TIMES, snr=40)
    for n, time in enumerate(_ECHO_TIMES):
        pattern = folder / f"bids/sub-03/anat/sub-03_echo-{n + 1}_part-{{}}_MEGRE.nii.gz"
        write_parts(pattern, scan.signal[..., n], grid, EchoTime=time)

    def score() -> list[Score]:
        out = folder / "derivatives/sub-03/anat"
        mask = read_image(out / "sub-03_desc-signal_mask.nii.gz").data > 0
        phase = read_image(out / "sub-03_desc-highpass_phase.nii.gz").data
        truth, unfiltered = (2 * np.pi * _ECHO_TIMES[-1] * f for f in (scan.local, scan.background))
        before = f"{unfiltered[scan.brain].std():.3g} unfiltered"
        return [
            Score("SWI mask, wrong voxels (%)", 100 * float(np.mean(mask != scan.brain))),
            Score("SWI phase, RMS error (rad)", rms((phase - truth)[scan.brain]), before),
        ]

    return Part(score)
