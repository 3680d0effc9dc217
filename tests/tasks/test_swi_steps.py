import numpy as np
import pytest
from scipy import ndimage

from pydra_mrphase.phantoms.files import write_parts
from pydra_mrphase.phantoms.sampling import centred_grid
from pydra_mrphase.phantoms.veins import veined_brain
from tests.benchmarks.cases import brain_of
from tests.helpers import load, sidecar

GRID = centred_grid((110, 130, 7), (1.3, 1.3, 3), centre=(0, 0, 38))
SCAN = veined_brain(GRID, [0.02], snr=40)
DEEP = ndimage.binary_erosion(SCAN.brain, np.ones((9, 9, 1)))


@pytest.mark.parametrize(
    ("sign", "kind"), [(1, "auto"), (-1, "auto"), (-1, "tanh"), (1, "triangular"), (-1, "negative")]
)
def test_veins_are_dark_for_either_handedness(mrphase, tmp_path, sign, kind):
    signal = SCAN.signal if sign > 0 else SCAN.signal.conj()
    out = mrphase(
        "swi", **write_parts(tmp_path / "{}.nii", signal, GRID), phase_mask=kind, o=tmp_path / "out"
    )
    weights = load(out / "swi.nii.gz") / np.abs(signal[..., 0])
    assert (
        weights[DEEP & (SCAN.veins > 0.8)].mean()
        < 0.55 * weights[DEEP & (SCAN.veins < 0.01)].mean()
    )
    assert sidecar(out / "swi.nii.gz")["VeinPhaseSign"] == sign
    assert f"{'positive' if sign > 0 else 'negative'} phase" in (out / "report.html").read_text()


def test_noise_does_not_darken_the_projection(mrphase, tmp_path):
    out = mrphase(
        "swi", **write_parts(tmp_path / "{}.nii", SCAN.signal, GRID), slab_mm=21, o=tmp_path / "out"
    )
    # The brain narrows upward, so these voxels have air above them in their slab.
    clear = ndimage.maximum_filter1d(SCAN.veins, 7, 2) < 0.01
    rim = (SCAN.brain & clear)[..., 3] & ~SCAN.brain[..., 6]
    assert rim.sum() > 200
    assert np.percentile(load(out / "minIP.nii.gz")[..., 3][rim], 10) > 0.35
    assert load(out / "magnitude.nii.gz")[~SCAN.brain].mean() < 0.001


def test_the_handedness_of_real_veins(mrphase, tmp_path, data):
    files = {
        "phase": data / "brain-3echo-crop/phase.nii.gz",
        "magnitude": data / "brain-3echo-crop/mag.nii.gz",
    }
    out = mrphase("swi", **files, echo_times=[0.004, 0.008, 0.012], o=tmp_path / "out")
    assert load(out / "mask.nii.gz").mean() > 0.99
    # The medullary veins of the lower slices show in the projection with a positive mask alone.
    assert sidecar(out / "swi.nii.gz")["VeinPhaseSign"] == 1
    other = mrphase(
        "swi", **files, echo_times=[0.004, 0.008, 0.012], phase_sign=-1, o=tmp_path / "other"
    )
    assert np.corrcoef(*(load(o / "swi.nii.gz").ravel() for o in (out, other)))[0, 1] > 0.99


@pytest.mark.parametrize("method", ["ctm", "mapht", "magnitude"])
def test_masks_of_a_real_head(mrphase, tmp_path, data, method):
    files = {name: data / f"philips-head/{name}1.nii.gz" for name in ("phase", "magnitude")}
    mask = load(mrphase("noise-mask", **files, method=method, o=tmp_path / "mask.nii"))
    assert mask[brain_of(load(files["magnitude"]))].mean() > 0.99
    assert mask[:6, :6].mean() < 0.05
