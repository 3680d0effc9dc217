"""Finds a participant's field maps, and the EPIs that each is for."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pydra_mrphase.bids.index import BidsImage
from pydra_mrphase.bids.plan import Job, separate_names
from pydra_mrphase.bids.series import complex_files, grouped
from pydra_mrphase.errors import InputError
from pydra_mrphase.io.sidecar import Sidecar, read_sidecar

# The input that takes each form, its files' suffixes, and the suffixes of their magnitudes.
_FORMS = (
    ("phase", ("phasediff",), ("magnitude1", "magnitude", "magnitude2")),
    ("phase", ("phase1", "phase2"), ("magnitude1", "magnitude2", "magnitude")),
    ("direct", ("fieldmap",), ("magnitude", "magnitude1")),
)


@dataclass
class FieldmapSet:
    """The files of one field map. ``job`` is None for a kind that cannot be used."""

    images: list[BidsImage]
    job: Job | None
    targets: set[str] = field(default_factory=set)
    identifiers: set[str] = field(default_factory=set)
    unreadable: str | None = None

    @property
    def session(self) -> str | None:
        return self.images[0].session

    @property
    def names_no_target(self) -> bool:
        return not (self.targets or self.identifiers or self.unreadable)

    def is_for(self, series: Sequence[BidsImage], sidecar: Sidecar) -> bool:
        """By ``B0FieldSource`` where the EPI has one, else by ``IntendedFor``."""
        if sources := sidecar.texts("B0FieldSource"):
            return bool(self.identifiers.intersection(sources))
        return any(without_extension(image.relative) in self.targets for image in series)


def find_fieldmaps(images: Sequence[BidsImage]) -> list[FieldmapSet]:
    """The sets in fmap/, and multi-echo scans in anat/ that say they are field maps."""
    classic: dict[str, dict[str, BidsImage]] = {}
    multi_echo = []
    for image in images:
        if (
            image.datatype in ("fmap", "anat")
            and "echo" in image.entities
            and image.suffix != "epi"
        ):
            multi_echo.append(image)
        elif image.datatype == "fmap" and image.suffix:
            classic.setdefault(image.stem("part"), {}).setdefault(image.suffix, image)
    found = [one for stem, files in classic.items() for one in _classic_sets(stem, files)]
    for series in grouped(multi_echo, "part", "echo"):
        if files := complex_files(series):
            first = series[0]
            stem = first.stem("part", "echo").replace(f"/{first.datatype}/", "/fmap/")
            candidate = _linked(series, Job("fieldmap", stem, f"{first.suffix}fieldmap", files))
            if first.datatype == "fmap" or candidate.targets or candidate.identifiers:
                found.append(candidate)
    separate_names([one.job for one in found if one.job])
    return found


def without_extension(path: str) -> str:
    return path.removesuffix(".gz").removesuffix(".nii")


def _classic_sets(stem: str, files: dict[str, BidsImage]) -> list[FieldmapSet]:
    found = [_linked([files["epi"]], None)] if "epi" in files else []
    for name, suffixes, magnitudes in _FORMS:
        own = [files[suffix] for suffix in suffixes if suffix in files]
        if not own:
            continue
        present = [files[suffix] for suffix in magnitudes if suffix in files]
        inputs = {name: own, "magnitude": present[: len(suffixes)]}
        paths = {key: [image.relative for image in value] for key, value in inputs.items() if value}
        job = Job("fieldmap", stem, suffixes[0], paths)
        if len(own) < len(suffixes):
            job.problem = f"{own[0].path}: phase1 and phase2 go together. Add the other one."
        found.append(_linked(own + present, job))
    return found


def _linked(images: list[BidsImage], job: Job | None) -> FieldmapSet:
    found = FieldmapSet(images, job)
    home = f"sub-{images[0].entities['sub']}/"
    for image in images:
        try:
            sidecar = read_sidecar(image.path)
        except InputError as error:
            found.unreadable = str(error)
            continue
        found.identifiers.update(sidecar.texts("B0FieldIdentifier"))
        for target in sidecar.texts("IntendedFor"):
            path = target.replace("\\", "/").removeprefix("bids::").removeprefix("./").lstrip("/")
            found.targets.add(without_extension(path if path.startswith("sub-") else home + path))
    if job and found.unreadable:
        job.problem = found.unreadable
    return found
