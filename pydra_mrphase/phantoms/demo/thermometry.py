"""A gel that is heated by up to 40 °C, which is more than half a turn of phase."""

from pathlib import Path

from pydra_mrphase.io import read_image
from pydra_mrphase.phantoms import heating
from pydra_mrphase.phantoms.demo import Part, Score, image_flags
from pydra_mrphase.phantoms.files import write_parts
from pydra_mrphase.phantoms.sampling import centred_grid


def simulate(folder: Path) -> Part:
    signal, truth = heating.heated_gel([0, 10, 22, 33, 40, 30, 20, 12], snr=50)
    files = write_parts(
        folder / "files/gel_{}.nii.gz",
        signal,
        centred_grid(signal.shape[:3], (1.4, 1.4, 3)),
        EchoTime=heating.ECHO_TIME,
        MagneticFieldStrength=heating.FIELD_STRENGTH,
    )
    out = folder / "files/temperature.nii.gz"
    dose = ["--start-temperature", 21, "--frame-seconds", 5]

    def score() -> list[Score]:
        bias = (read_image(out).data - truth)[truth[..., 1] > 8].mean()
        return [Score("Temperature, bias in the focus (°C)", abs(float(bias)))]

    return Part(score, [["thermometry", *image_flags(files), *dose, "-o", out]])
