import itertools
import time

import numpy as np
from scipy import ndimage

from pydra_mrphase.algorithms import highpass, noise_mask
from pydra_mrphase.algorithms.swi import NoiseMaskOptions
from pydra_mrphase.phantoms import head
from pydra_mrphase.phantoms.files import write_description, write_parts
from pydra_mrphase.phantoms.sampling import add_noise, centred_grid, world_points
from pydra_mrphase.phantoms.veins import rowe_disc, veined_brain
from tests.benchmarks.swi_cases import ctm_errors, filter_scores, literal_sdf
from tests.benchmarks.tools import measured_command, save_plot, seconds, table, threads
from tests.helpers import rms


def masks(_):
    rows = [[str(s), *ctm_errors(3, s)] for s in ((3, 3, 2, 2), (3, 5, 1.8, 2))]
    panels = []
    for snr in (3, 5, 10):
        signal, disc = rowe_disc(snr)
        inputs = np.abs(signal), np.angle(signal)
        families = {
            "magnitude": [{"method": "magnitude", "threshold": t} for t in np.arange(0.5, 9, 0.5)],
            "MAPHT": [{"alpha": a} for a in np.geomspace(1e-6, 0.5, 12)],
        }
        for first, second in ((3, 3), (3, 5)):
            settings = itertools.product(
                [first], [second], np.arange(1, snr + 1, 0.25), [2 if snr == 3 else 3]
            )
            families[f"CTM ({first}, {second}, m, n)"] = [
                {"method": "ctm", "ctm": s} for s in settings
            ]
        lines = {}
        for name, family in families.items():
            found = [noise_mask(*inputs, NoiseMaskOptions(**options)).mask for options in family]
            lines[name] = np.transpose([(m[~disc].mean(), 1 - m[disc].mean()) for m in found]).clip(
                1e-5
            )
        axes = {
            "xscale": "log",
            "yscale": "log",
            "xlabel": "Type II (noise kept)",
            "ylabel": "Type I (signal lost)",
        }
        panels.append((f"SNR {snr}", lines, axes))
    return (
        table(["CTM (τM, τP, m, n)", "Type I", "Type II"], rows)
        + "\n\n"
        + save_plot("mask-roc", panels)
    )


def false_alarms(_):
    white = add_noise(np.zeros((256, 256, 64)), 1, np.random.default_rng(0))
    spectrum = np.fft.fftn(white)
    spectrum[64:-64], spectrum[:, 64:-64] = 0, 0
    rows = []
    for name, signal in (("White", white), ("Zero-filled twice", np.fft.ifftn(spectrum))):
        for size in ("2d", "3d"):
            options = [NoiseMaskOptions(alpha=a, neighbourhood=size) for a in (0.05, 1e-3, 1e-4)]
            rows.append(
                [
                    name,
                    size,
                    *(noise_mask(np.abs(signal), np.angle(signal), o).mask.mean() for o in options),
                ]
            )
    return table(["Noise", "Neighbourhood", "α = 0.05", "α = 0.001", "α = 0.0001"], rows)


def filters(_):
    rows = [[f"`{method}`", *filter_scores(method)] for method in ("sdf", "gaussian", "homodyne")]
    return table(
        ["Filter", "Background near the surface (rad RMS)", "Deep vein contrast (rad)"], rows
    )


def speed(folder):
    grid = centred_grid((1024, 896, 17), (0.25, 0.25, 2))
    points = world_points(grid)
    brain = head.brain(points) > 0.5
    phase = (
        0.1 * head.field(points) + np.random.default_rng(0).normal(0, 0.05, grid.shape)
    ).astype(np.float32)
    signal = add_noise(5 * brain[::2, ::2].repeat(4, 2), 1, np.random.default_rng(0))
    magnitude, angle = (np.asfortranarray(part(signal)) for part in (np.abs, np.angle))

    def plain_ctm():
        kept, ring = (magnitude >= 3) & (np.abs(angle) <= 0.6), np.ones((3, 3, 1), np.uint8)
        ring[1, 1] = 0
        for _ in range(2):
            kept = ndimage.convolve(kept.astype(np.uint8), ring) >= 3
        count = ndimage.convolve(kept.astype(np.uint8), ring)
        return np.where(kept, count > 0, count == 8)

    def plain_mapht():
        mean = ndimage.uniform_filter(magnitude * np.exp(1j * angle), (3, 3, 1))
        return 9 * np.abs(mean) ** 2 / ndimage.uniform_filter(magnitude**2, (3, 3, 1)) > 5.2

    with threads(1):
        start = time.perf_counter()
        literal = literal_sdf(phase, brain, 30)
        pairs = {
            "SDF, 1024×896×17": (
                time.perf_counter() - start,
                seconds(lambda: highpass(phase, brain, grid.voxel_size), 2),
            ),
            "CTM, 512×448×68": (
                seconds(plain_ctm),
                seconds(lambda: noise_mask(magnitude, angle, "ctm")),
            ),
            "MAPHT, 512×448×68": (
                seconds(plain_mapht),
                seconds(lambda: noise_mask(magnitude, angle)),
            ),
        }
    apart = rms((highpass(phase, brain, grid.voxel_size) - literal)[brain])
    large = centred_grid((512, 384, 128), (0.4, 0.5, 1.1))
    write_description(folder / "bids", "benchmark")
    write_parts(
        folder / "bids/sub-1/anat/sub-1_part-{}_T2starw.nii.gz",
        veined_brain(large, [0.02], 30).signal,
        large,
        EchoTime=0.02,
    )
    duration, peak = measured_command("run", folder / "bids", folder / "out", "participant")
    rows = [[name, ours, theirs, theirs / ours] for name, (theirs, ours) in pairs.items()]
    return (
        table(["", "Ours (s)", "scipy (s)", "Times as fast"], rows)
        + f"\n\nOur SDF is {apart:.1g} rad RMS from the literal one.\nA 512×384×128 volume goes "
        + f"through `mrphase run` in {duration:.0f} s and {peak / 1e9:.2f} GB."
    )


TABLES = [masks, false_alarms, filters, speed]
