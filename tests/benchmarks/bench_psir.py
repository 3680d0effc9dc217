import time

import numpy as np
from skimage.restoration import unwrap_phase as skimage_unwrap

from pydra_mrphase.algorithms.psir import PsirOptions, restore_polarity
from pydra_mrphase.phantoms.inversion import acquire, template, wrong_signs
from tests.benchmarks.cases import kidney, kidney_disagreement, kidney_negative
from tests.benchmarks.tools import real_data, save_plot, seconds, table, threads

VARIANTS = [
    ("auto", "none"),
    ("block-merging", "none"),
    *(("region-growing", kind) for kind in ("none", "lowpass", "wavelet", "slope")),
]


def error(method, kind, snr, rate, thin=False):
    truth, options = template(thin=thin), PsirOptions(method=method, prefilter=kind)
    return np.mean(
        [
            wrong_signs(restore_polarity(acquire(truth, snr, rate, s), options).signed, truth)
            for s in range(5)
        ]
    )


def cases(_):
    chosen = [
        ("block-merging", "none", 27, 0.026),
        ("region-growing", "none", 33.4, 0.07),
        ("region-growing", "slope", 17.9, 0.065),
        ("region-growing", "none", 20, 0.035),
        ("region-growing", "wavelet", 12, 0.035),
        *(
            (method, "none", snr, rate, True)
            for snr, rate in ((12, 0.1), (4, 0.035))
            for method in ("auto", "region-growing", "block-merging")
        ),
    ]
    rows = [[f"`{c[0]}`", *c[1:4], "yes" if c[4:] else "no", error(*c)] for c in chosen]
    return table(
        ["Method", "Prefilter", "SNR (dB)", "Cycles a pixel", "Thin lines", "Wrong signs (%)"], rows
    )


def curves(_):
    snrs, rates = [4, 6, 8, 10, 12, 16, 20, 27], [0.01, 0.035, 0.07, 0.1, 0.14, 0.18, 0.22]
    names = {v: v[0] + f" + {v[1]}" * (v[1] != "none") for v in VARIANTS}
    by_snr = {
        names[v]: (snrs, [max(error(*v, s, 0.035, True), 1e-3) for s in snrs]) for v in VARIANTS
    }
    by_rate = {
        names[v]: (rates, [max(error(*v, 15, r, True), 1e-3) for r in rates]) for v in VARIANTS
    }
    axes = {"yscale": "log", "ylabel": "Wrong signs (%)"}
    panels = [
        ("At 0.035 cycles a pixel", by_snr, axes | {"xlabel": "SNR (dB)"}),
        ("At 15 dB", by_rate, axes | {"xlabel": "Cycles a pixel"}),
    ]
    return save_plot("psir-curves", panels)


def real(_):
    signal, bright = kidney(real_data())
    found = {
        m: 100 * kidney_disagreement(signal, bright, m)
        for m in ("auto", "region-growing", "block-merging")
    }
    return table(
        ["Method", "Mean (%)", "Worst inversion time (%)"],
        [[f"`{m}`", v.mean(), v.max()] for m, v in found.items()],
    )


def series(_):
    signal, bright = kidney(real_data())

    def shares(signed):
        falls = (signed[:, :-1] >= 0) & (signed[:, 1:] < 0)
        median_rises = np.diff(np.median(signed, axis=0)) > 0
        return [100 * v.mean() for v in (median_rises, signed[:, -1] > signed[:, 0], falls.any(1))]

    ours = restore_polarity(signal, voxel_size=(3, 3, 5)).signed
    reference = np.where(kidney_negative(signal), -1, 1) * np.abs(signal)
    return table(
        ["Signs", "Median rises (% of steps)", "End above start (%)", "Turn negative again (%)"],
        [["`auto`", *shares(ours[bright])], ["Reference", *shares(reference[bright])]],
    )


def speed(_):
    signal = acquire(np.repeat(template(thin=True)[..., None], 176, 2), 20, 0.05)
    with threads(1):
        ours = seconds(lambda: restore_polarity(signal), 1)
    start = time.perf_counter()
    skimage_unwrap(np.angle(signal))
    theirs = time.perf_counter() - start
    return table(
        ["`auto` (s)", "scikit-image's unwrapping (s)", "Times as fast"],
        [[ours, theirs, theirs / ours]],
    )


TABLES = [cases, curves, real, series, speed]
