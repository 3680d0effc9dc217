import shutil

import bids

from pydra_mrphase.bids.planner import Selection, plan_dataset
from tests.benchmarks.tools import measured_command, seconds, table
from tests.helpers import small_dataset


def copies(source, root, count):
    shutil.copytree(source, root, ignore=shutil.ignore_patterns("sub-01"))
    for n in range(count):
        for path in (source / "sub-01").rglob("sub-01_*"):
            target = root / str(path.relative_to(source)).replace("sub-01", f"sub-{n}")
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_text(
                path.read_text().replace("sub-01", f"sub-{n}") if path.suffix == ".json" else ""
            )
    return root


def scaling(folder):
    source = small_dataset(folder / "one", bold=True)
    roots = [copies(source, folder / str(count), count) for count in (100, 1000)]
    small, large = (seconds(lambda root=root: plan_dataset(root, Selection())) for root in roots)
    peer = seconds(lambda: bids.BIDSLayout(roots[0]), 1)
    study = small_dataset(folder / "study", [str(n) for n in range(6)], bold=True)
    measured_command("run", study, folder / "warm", "participant")
    one, two, again = (
        measured_command(
            "run", study, folder / name, "participant", "--nprocs", count, "--omp-nthreads", "1"
        )[0]
        for name, count in (("a", "1"), ("b", "2"), ("b", "2"))
    )
    return table(
        ["Measure", "Seconds", "Against", "Ratio"],
        [
            ["Planning 1,000 participants", large, f"100: {small:.2g} s", large / small],
            ["pybids indexing 100", peer, "our planning of 100", peer / small],
            ["Six participants in one process", one, f"two processes: {two:.3g} s", one / two],
            ["An unchanged rerun", again, "the first run", again / two],
            ["`mrphase --help`", measured_command("--help")[0], "", ""],
        ],
    )


TABLES = [scaling]
