import numpy as np
from scipy import ndimage

from pydra_mrphase.algorithms import unwarp
from pydra_mrphase.phantoms import epi, head
from pydra_mrphase.phantoms.files import siemens_phase, write_description, write_scan
from pydra_mrphase.phantoms.sampling import add_noise, centred_grid, world_points
from tests.benchmarks.cases import ap_pa_correlation
from tests.benchmarks.tools import measured_command, mrphase, real_data, seconds, table, threads
from tests.helpers import load, rms, sidecar

TIMES = [0.00492, 0.00738]
CODES = ("i", "i-", "j", "j-", "k", "k-")


def write_fieldmap(folder, grid, **keys):
    echoes = head.gradient_echo(grid, TIMES, snr=30)
    difference = siemens_phase(np.angle(echoes[..., 1] * echoes[..., 0].conj()))
    keys |= {"EchoTime1": TIMES[0], "EchoTime2": TIMES[1]}
    return (
        write_scan(folder / "sub-01_phasediff.nii.gz", difference, grid, **keys),
        write_scan(folder / "sub-01_magnitude1.nii.gz", np.abs(echoes[..., 0]), grid),
    )


def simulation(folder):
    rows = []
    for size in (2, 3):
        shape = np.array([168, 200, 150]) // size
        map_grid = centred_grid(shape, size)
        grid = centred_grid(shape[[1, 2, 0]], size, np.array([[0, 0, -1], [1, 0, 0], [0, -1, 0]]))
        phase, magnitude = write_fieldmap(folder, map_grid)
        mrphase("fieldmap", "--phase", phase, "--magnitude", magnitude, "-o", folder / "f.nii")
        points = world_points(map_grid)
        field = head.field(points)
        write_scan(folder / "true.nii", field, map_grid)
        error = rms((load(folder / "f.nii") - field)[head.brain(points) > 0.5])
        anatomy = ("--fieldmap-magnitude", magnitude)
        found = {
            ("f.nii", *anatomy): [size, "Measured", error],
            ("f.nii",): [size, "Measured, no magnitude", error],
            ("f.nii", "--no-pileup"): [size, "Measured, `--no-pileup`", error],
            ("true.nii", *anatomy): [size, "True", 0],
        }
        brain = head.brain(world_points(grid)) > 0.5
        for code in CODES:
            truth, acquired = (
                epi.diffusion_series(epi.distorted_shares(grid, code, t), epi.gradient_table(1))[
                    ..., 0
                ]
                for t in (0, 0.04)
            )
            path = write_scan(
                folder / "e.nii", acquired, grid, PhaseEncodingDirection=code, TotalReadoutTime=0.04
            )
            for (name, *flags), row in found.items():
                maps = ["--fieldmap", folder / name, *flags]
                mrphase("unwarp", "--epi", path, *maps, "-o", folder / "u.nii")
                row.append(
                    rms((load(folder / "u.nii") - truth)[brain]) / rms((acquired - truth)[brain])
                )
        rows += found.values()
    return table(["Voxel (mm)", "Field", "Its error (Hz)", *(f"`{c}`" for c in CODES)], rows)


def real(folder):
    bids = real_data() / "siemens-bids"
    measured_command("run", bids, folder / "warm", "participant")
    time, _ = measured_command("run", bids, folder / "out", "participant")
    config = folder / "even.toml"
    config.write_text("[unwarp]\npileup = false\n")
    measured_command("run", bids, folder / "even", "participant", "--config", config)

    def pair(root, suffix="desc-preproc_dwi"):
        return [root / f"sub-01/dwi/sub-01_dir-{d}_{suffix}.nii.gz" for d in ("AP", "PA")]

    raw = [load(p) for p in pair(bids, "dwi")]
    shared, even = ([load(p) for p in pair(folder / name)] for name in ("out", "even"))
    scores = sidecar(pair(folder / "out")[0])["PolarityCheck"]["MutualInformation"]
    return table(
        ["Measure", "Value"],
        [
            ["AP/PA correlation, raw", ap_pa_correlation(raw, raw)],
            ["AP/PA correlation, corrected", ap_pa_correlation(raw, shared)],
            ["AP/PA correlation, `--no-pileup`", ap_pa_correlation(raw, even)],
            *([f"Polarity score of AP, {name}", value] for name, value in scores.items()),
            ["Whole run (s)", time],
        ],
    )


def speed(folder):
    grid = centred_grid((128, 128, 60), (1.8, 1.8, 2.3))
    gradients = epi.gradient_table(32)
    clean = epi.diffusion_series(epi.distorted_shares(grid, "j", 0.04), gradients)
    series = np.asfortranarray(np.abs(add_noise(clean, 0.01, np.random.default_rng(0))))
    shift = 0.04 * head.field(world_points(grid))

    def peer():
        index = np.indices(grid.shape, np.float32)
        index[1] += shift
        stretch = 1 + np.gradient(shift, axis=1)
        return [
            ndimage.map_coordinates(series[..., n], index, order=3) * stretch for n in range(33)
        ]

    with threads(1):
        ours, theirs = seconds(lambda: unwarp(series, shift, 1)), seconds(peer, 1)
    write_description(folder / "bids", "benchmark")
    name = "dwi/sub-01_dwi.nii.gz"
    keys = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.04}
    write_scan(folder / "bids/sub-01" / name, series, grid, gradients, **keys)
    write_fieldmap(folder / "bids/sub-01/fmap", grid, IntendedFor=name)
    _, peak = measured_command("run", folder / "bids", folder / "out", "participant")
    return table(
        ["Measure", "Value"],
        [
            ["Unwarping (s)", ours],
            ["`map_coordinates`, order 3 (s)", theirs],
            ["Times as fast", theirs / ours],
            ["Peak memory of the whole run (GB)", peak / 1e9],
            ["4 × the series + 0.5 GB", 4 * series.nbytes / 1e9 + 0.5],
        ],
    )


TABLES = [simulation, real, speed]
