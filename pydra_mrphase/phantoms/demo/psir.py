"""sub-04: one noisy inversion-recovery image with steep background phase."""

from pathlib import Path

import numpy as np

from pydra_mrphase.io import read_image
from pydra_mrphase.phantoms import inversion
from pydra_mrphase.phantoms.demo import Part, Score
from pydra_mrphase.phantoms.files import write_parts
from pydra_mrphase.phantoms.sampling import centred_grid


def simulate(folder: Path) -> Part:
    truth = inversion.template(thin=True)[..., None]
    signal = inversion.acquire(truth, snr_db=15, rate=0.07)
    pattern = folder / "bids/sub-04/anat/sub-04_part-{}_T1w.nii.gz"
    write_parts(pattern, signal, centred_grid(truth.shape, (0.9, 0.9, 4)), InversionTime=0.45)

    def score() -> list[Score]:
        found = read_image(folder / "derivatives/sub-04/anat/sub-04_desc-psir_T1w.nii.gz").data
        plain = f"{inversion.wrong_signs(np.abs(signal), truth):.3g} in the magnitude"
        return [Score("PSIR, wrong signs (%)", inversion.wrong_signs(found, truth), plain)]

    return Part(score)
