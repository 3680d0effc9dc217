import numpy as np

from pydra_mrphase.algorithms import temperature_change
from pydra_mrphase.phantoms import heating
from tests.benchmarks.cases import focus_bias
from tests.benchmarks.tools import real_data, seconds, table
from tests.helpers import load


def bias(_):
    variants = {
        "`gradient`, Chebyshev": {},
        "`gradient`, monomial": {"basis": "monomial"},
        "`gradient`, finding the heat itself": {"find": True},
        "`rieke`": {"method": "rieke"},
        "`baseline`": {"method": "baseline"},
    }
    rows = [
        [name, *(focus_bias(snr, 30, **options) for snr in (100, 10))]
        for name, options in variants.items()
    ]
    return table(["Method", "SNR 100", "SNR 10"], rows)


def real(_):
    phase, magnitude = (
        load(real_data() / f"philips-head/{n}2.nii.gz") for n in ("phase", "magnitude")
    )
    rows = []
    for centre in ((32, 36, 34), (48, 44, 38), (46, 28, 30), (34, 48, 36)):
        truth = 10 * heating.hot_spot(phase.shape, centre, 2)
        warm, focus, row = phase + heating.RADIANS_A_DEGREE * truth, truth > 8, [str(centre)]
        for heated in (truth > 0.05, None):
            found = temperature_change(warm, 0.012, 3, magnitude, heated, voxel_size=(3, 3, 3))
            error = (found.change[..., 0] - truth)[focus].mean()
            row.append(f"{error:+.2f} ± {found.uncertainty[focus].mean():.2f}")
        rows.append(row)
    return table(["Hot spot's voxel", "With a heated mask", "Finding the heat itself"], rows)


def speed(_):
    signal, truth = heating.heated_gel([10] * 201, 30)
    phase, magnitude = (np.asfortranarray(part(signal)) for part in (np.angle, np.abs))

    def run(count):
        return seconds(
            lambda: temperature_change(
                phase[..., :count], 0.012, 3, magnitude[..., :count], truth[..., 0] > 0.02
            )
        )

    first = run(1)
    further = (run(201) - first) / 200
    return table(
        ["First frame (ms)", "Each further frame (ms)", "Ratio"],
        [[1000 * first, 1000 * further, further / first]],
    )


TABLES = [bias, real, speed]
