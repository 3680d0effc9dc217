import ismrmrd
import nibabel as nib
import numpy as np
import pytest
from ismrmrd import xsd

from pydra_mrphase.io.gradients import GradientTable
from pydra_mrphase.phantoms import cord
from pydra_mrphase.phantoms.files import write_description, write_parts, write_scan
from pydra_mrphase.phantoms.sampling import centred_grid
from tests.helpers import load, rms, save, sidecar

ANATOMY, TABLE = cord.drawn_cord((24, 32)), cord.one_direction(3)
GRID = centred_grid((24, 32, 2), (1, 1, 4))
# (x, y, slice, volume, coil); the second slice is twice as bright
SCAN = np.stack(
    [(n + 1) * cord.acquire(ANATOMY, TABLE, 0.05, coils=2, seed=n) for n in range(2)], 2
)
TRUTH = ANATOMY.images(TABLE)[:, :, None, :2] * np.array([1, 2])[:, None]


def write_raw(path, trajectory="cartesian", step=1, with_table=False):
    """SCAN as k-space: readout oversampled twice, slices out of order, and a noise scan first."""

    def space(x):
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=x, y=32, z=1),
            fieldOfView_mm=xsd.fieldOfViewMm(x=x, y=32, z=3),
        )

    limits = xsd.encodingLimitsType(
        kspace_encoding_step_1=xsd.limitType(minimum=0, maximum=19, center=4)
    )
    header = xsd.ismrmrdHeader(
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=128_000_000),
        encoding=[
            xsd.encodingType(
                encodedSpace=space(48),
                reconSpace=space(24),
                encodingLimits=limits,
                trajectory=xsd.trajectoryType(trajectory),
            )
        ],
    )
    if with_table:
        entries = [
            xsd.diffusionType(
                gradientDirection=xsd.gradientDirectionType(rl=0, ap=b / 500, fh=0), bvalue=b
            )
            for b in (0, 500)
        ]
        header.sequenceParameters = xsd.sequenceParametersType(
            diffusion=entries, diffusionDimension=xsd.diffusionDimensionType("contrast")
        )
    wide = np.pad(SCAN, [(12, 12), *[(0, 0)] * 4])
    kspace = np.fft.fftshift(
        np.fft.fft2(np.fft.ifftshift(wide, (0, 1)), axes=(0, 1), norm="ortho"), (0, 1)
    )
    noise = ismrmrd.Acquisition.from_array(np.ones((2, 7), np.complex64))
    noise.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    lines = [noise]
    for volume, number, line in np.ndindex(6, 2, 20 // step):
        samples = kspace[:, 12 + line * step, 1 - number, volume].T.astype(np.complex64)
        one = ismrmrd.Acquisition.from_array(samples, center_sample=24)
        one.idx.kspace_encode_step_1, one.idx.slice = line * step, number
        one.idx.average, one.idx.contrast = divmod(volume, 2)
        one.read_dir[:], one.phase_dir[:], one.slice_dir[:] = (-1, 0, 0), (0, -1, 0), (0, 0, 1)
        one.position[:] = (-10, 0, 4 - 4 * number)
        lines.append(one)
    with ismrmrd.File(str(path), "w") as file:
        file["dataset"].header, file["dataset"].acquisitions = header, lines
    return path


def test_every_form_gives_the_same_image(mrphase, tmp_path):
    source = write_scan(tmp_path / "c.nii", SCAN, GRID, TABLE)
    expected = load(mrphase("pcnlm", complex=source, o=tmp_path / "a.nii"))
    assert rms(expected - TRUTH) < 0.06 * rms(TRUTH)
    assert np.loadtxt(tmp_path / "a.bval").tolist() == [0, 500]
    assert sidecar(tmp_path / "a.nii")["Repeats"] == [3, 3]
    tables = {"bval": tmp_path / "c.bval", "bvec": tmp_path / "c.bvec"}
    runs = [
        write_scan(
            tmp_path / f"run{n}.nii",
            SCAN[:, :, :, part],
            GRID,
            GradientTable(TABLE.bvals[part], TABLE.directions[part]),
        )
        for n, part in enumerate((slice(0, 2), slice(2, 6)))
    ]
    forms = [
        write_parts(tmp_path / "{}.nii.gz", SCAN, GRID) | tables,
        {
            n: write_scan(tmp_path / f"{n}.nii", getattr(SCAN, n), GRID, TABLE)
            for n in ("real", "imag")
        },
        {"complex": runs},
        {"ismrmrd": write_raw(tmp_path / "raw.h5")} | tables,
        {"ismrmrd": tmp_path / "raw.h5", "bval": tmp_path / "a.bval", "bvec": tmp_path / "a.bvec"},
        {"ismrmrd": write_raw(tmp_path / "table.h5", with_table=True)},
    ]
    for form in forms:
        out = mrphase("pcnlm", **form, o=tmp_path / "b.nii")
        np.testing.assert_allclose(load(out), expected, atol=2e-3, err_msg=str(form))
        assert np.abs(np.loadtxt(tmp_path / "b.bvec")[:, 1]).tolist() == [0, 1, 0]
    np.testing.assert_allclose(nib.load(out).affine @ (12, 16, 1, 1), (10, 0, 4, 1))

    turned = save(tmp_path / "t.nii", np.moveaxis(SCAN, 2, 0), SliceEncodingDirection="i")
    out = mrphase("pcnlm", complex=turned, **tables, o=tmp_path / "t_out.nii")
    np.testing.assert_allclose(np.moveaxis(load(out), 0, 2), expected, atol=2e-3)


def test_without_a_table_all_volumes_are_repeats(mrphase, tmp_path):
    out = mrphase(
        "pcnlm",
        complex=write_scan(tmp_path / "c.nii", SCAN[:, :, :, 1::2], GRID),
        o=tmp_path / "a.nii",
    )
    assert rms(load(out) - TRUTH[..., 1]) < 0.1 * rms(TRUTH[..., 1])


def test_what_cannot_be_reconstructed_is_refused(mrphase, tmp_path):
    out = tmp_path / "out.nii"
    magnitude = write_scan(tmp_path / "m.nii", np.abs(SCAN), GRID, TABLE)
    mrphase.refuses("pcnlm", magnitude=magnitude, o=out, saying=["m.nii", "phase"])
    mrphase.refuses("pcnlm", complex=magnitude, o=out, saying=["m.nii", "no phase"])
    mrphase.refuses(
        "pcnlm",
        ismrmrd=write_raw(tmp_path / "u.h5", step=2),
        o=out,
        saying=["u.h5", "undersampled"],
    )
    mrphase.refuses(
        "pcnlm",
        ismrmrd=write_raw(tmp_path / "s.h5", "spiral"),
        o=out,
        saying=["spiral", "Cartesian"],
    )
    mrphase.refuses("pcnlm", ismrmrd=magnitude, o=out, saying=["m.nii", "ISMRMRD"])
    assert load(mrphase("pcnlm", magnitude=magnitude, method="magn", o=out)).shape == TRUTH.shape


@pytest.mark.parametrize("together", [False, True])
def test_a_dwi_with_a_phase_part_goes_through_pcnlm(mrphase, tmp_path, together):
    bids, out = write_description(tmp_path / "bids", "cord").parent, tmp_path / "out"
    for run in (1, 2):
        pattern = bids / f"sub-1/dwi/sub-1_run-{run}_part-{{}}_dwi.nii.gz"
        write_parts(pattern, SCAN[:, :, :, 2 * run - 2 : 2 * run], GRID, cord.one_direction(1))
    mrphase("run", bids, out, "participant", *["--combine-runs"] * together)
    stem = out / "sub-1/dwi" / ("sub-1" if together else "sub-1_run-2")
    assert sidecar(f"{stem}_desc-preproc_dwi.nii.gz")["Repeats"] == [1 + together] * 2
    adc = load(f"{stem}_param-adc_dwimap.nii.gz")[ANATOMY.mask]
    assert adc.mean() == pytest.approx(
        np.log(TRUTH[..., 0] / TRUTH[..., 1])[ANATOMY.mask].mean() / 500, rel=0.15
    )
    report = (out / "sub-1.html").read_text()
    assert "uncorrected" in report
    assert ("only one repeat" in report) != together
