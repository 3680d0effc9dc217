"""The names of derivatives, and the files that make their folder a BIDS dataset."""

from pathlib import Path

from pydra_mrphase import SOFTWARE, __version__
from pydra_mrphase.bids.plan import Job
from pydra_mrphase.errors import InputError
from pydra_mrphase.io.atomic import remove_partials, write_json, write_text
from pydra_mrphase.io.text import read_json, read_text

_UNWARPING = {
    "voxel_shift": "desc-voxelshift_shiftmap",
    "displacement": "from-orig_to-sdc_mode-image_xfm",
    "folded": "desc-folded_mask",
}
# For each kind of job: its workflow, and the ending of each output's name.
KINDS: dict[str, tuple[str, dict[str, str]]] = {
    "fieldmap": (
        "FieldmapWorkflow",
        {
            "fieldmap": "desc-preproc_fieldmap",
            "magnitude": "desc-preproc_magnitude",
            "mask": "desc-fieldmap_mask",
        },
    ),
    "dwi": (
        "DwiWorkflow",
        {
            "preprocessed": "desc-preproc_dwi",
            **{
                name: f"model-tensor_param-{name}_dwimap"
                for name in ("fa", "md", "ad", "rd", "v1", "colorfa")
            },
            "adc": "param-adc_dwimap",
            "trace": "param-trace_dwimap",
            "mask": "desc-signal_mask",
            "disagreement": "param-disagreement_dwimap",
            **_UNWARPING,
        },
    ),
    "bold": ("UnwarpWorkflow", {"corrected": "desc-sdc_bold", **_UNWARPING}),
    "swi": (
        "SwiWorkflow",
        {
            "swi": "swi",
            "minIP": "minIP",
            "mask": "desc-signal_mask",
            "magnitude": "desc-masked_magnitude",
            "phase": "desc-highpass_phase",
        },
    ),
    "psir": (
        "PsirWorkflow",
        {"signed": "desc-psir_{suffix}", "confidence": "desc-psir{suffix}_confidence"},
    ),
}

# Only what BIDS has no name for.
_IGNORED = (
    "logs",
    "/*.html",
    "/group.tsv",
    "*_dwi.bval",
    "*_dwi.bvec",
    "*_dwimap.*",
    "*_shiftmap.*",
    "*_xfm.*",
    "**/fmap/*_mask.*",
    "*_swi.*",
    "*_minIP.*",
    "*_confidence.*",
    "**/anat/*_magnitude.*",
    "**/anat/*_phase.*",
)


def derivative_path(job: Job, output: str) -> str:
    """An output's path from the root of the derivatives."""
    return f"{job.stem}_{KINDS[job.kind][1][output].format(suffix=job.suffix)}.nii.gz"


def source_uri(relative: str) -> str:
    return f"bids:raw:{relative}"


def check_output_folder(out_dir: Path, bids_dir: Path) -> None:
    """Refuse a folder where our files would replace the input, or another program's."""
    inside = out_dir.resolve().is_relative_to(bids_dir.resolve())
    parts = out_dir.resolve().relative_to(bids_dir.resolve()).parts if inside else ("",)
    fix = f"Choose another, such as {bids_dir / 'derivatives' / SOFTWARE}."
    if not parts or parts[0].startswith("sub-"):
        raise InputError(f"the output folder is the input dataset, or part of it. {fix}", out_dir)
    if out_dir.exists() and not out_dir.is_dir():
        raise InputError(f"the output folder is a file. {fix}", out_dir)
    description = out_dir / "dataset_description.json"
    if description.exists() and SOFTWARE not in str(read_json(description).get("GeneratedBy")):
        raise InputError(f"holds a dataset that {SOFTWARE} did not make. {fix}", out_dir)


def describe_dataset(out_dir: Path, bids_dir: Path) -> None:
    """Write dataset_description.json and .bidsignore, keeping what users added to them."""
    description, ignore = out_dir / "dataset_description.json", out_dir / ".bidsignore"
    for path in (description, ignore):
        remove_partials(path)
    earlier = read_json(description) if description.exists() else {}
    ours = {
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": SOFTWARE, "Version": __version__}],
        "DatasetLinks": earlier.get("DatasetLinks", {}) | {"raw": bids_dir.as_uri()},
    }
    write_json(description, {"Name": f"{SOFTWARE} derivatives"} | earlier | ours)
    lines = read_text(ignore).splitlines() if ignore.exists() else []
    write_text(ignore, "".join(f"{line}\n" for line in dict.fromkeys([*lines, *_IGNORED])))
