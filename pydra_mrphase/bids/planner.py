"""Decides what to run for each participant. It reads sidecars, and opens no image."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from pydra_mrphase.bids import linking
from pydra_mrphase.bids.fieldmaps import find_fieldmaps
from pydra_mrphase.bids.filters import Filters, passes
from pydra_mrphase.bids.index import BidsImage, participant_images, participant_labels
from pydra_mrphase.bids.plan import Job, ParticipantPlan, PlanOptions, separate_names
from pydra_mrphase.bids.series import complex_files, grouped, parts_of
from pydra_mrphase.errors import InputError
from pydra_mrphase.io.sidecar import read_sidecar

WORKFLOWS = ("dwi", "bold", "swi", "psir")

_NOT_COMPLEX = "it is not complex: it needs a mag and a phase part, or a real and an imag part"
_INVERSION_SUFFIXES = ("IRT1", "MP2RAGE")


@dataclass(frozen=True, kw_only=True)
class Selection:
    """What the user asked for; an empty list means everything."""

    participants: Sequence[str] = ()
    sessions: Sequence[str] = ()
    workflows: Sequence[str] = ()
    filters: Filters = field(default_factory=dict)
    options: PlanOptions = field(default_factory=PlanOptions)

    def objection(self, image: BidsImage, workflow: str) -> str | None:
        """Why an image is not wanted for a workflow, if it is not."""
        if self.workflows and workflow not in self.workflows:
            return f"--workflows leaves out {workflow}"
        if self.sessions and image.session not in [s.removeprefix("ses-") for s in self.sessions]:
            return "--session-label leaves out its session"
        if not passes(image, self.filters.get(workflow, {})):
            return "the BIDS filter file leaves it out"
        return None


def plan_dataset(root: Path, selection: Selection) -> list[ParticipantPlan]:
    labels = participant_labels(root, selection.participants)
    for session in (name.removeprefix("ses-") for name in selection.sessions):
        if not any((root / f"sub-{label}" / f"ses-{session}").is_dir() for label in labels):
            raise InputError(f"has no session {session}. Check --session-label.", root)
    return [plan_participant(root, label, selection) for label in labels]


def plan_participant(root: Path, label: str, selection: Selection) -> ParticipantPlan:
    plan = ParticipantPlan(label)
    try:
        images = participant_images(root, label)
    except OSError as error:
        plan.problem = f"{error.filename}: cannot be listed ({error.strerror}). Check its rights."
        return plan
    allowed = selection.filters.get("fmap", {})
    fieldmaps = find_fieldmaps([image for image in images if passes(image, allowed)])
    for image in images:
        plan.skipped[image.relative] = (
            f"no workflow takes {image.datatype}/{image.suffix}"
            if image.suffix
            else f"its name is not BIDS, or does not start with {plan.name}_"
        )
    for workflow, series, job in _candidates(images, plan, selection):
        if workflow in ("dwi", "bold"):
            try:
                reason = linking.link(job, series, fieldmaps, selection.options)
            except InputError as error:
                job.problem, reason = str(error), None
            if reason and workflow == "bold":
                plan.skipped |= dict.fromkeys(job.sources, f"nothing to correct it with: {reason}")
                continue
            if reason:
                job.warnings.append(f"This DWI is uncorrected for distortion: {reason}.")
        _add(plan, job)
    separate_names([job for job in plan.jobs if job.kind == "swi"])
    linking.account_for(plan, fieldmaps, images)
    for job in plan.jobs:
        for source in job.sources:
            plan.skipped.pop(source, None)
    return plan


def _candidates(
    images: Sequence[BidsImage], plan: ParticipantPlan, selection: Selection
) -> list[tuple[str, list[BidsImage], Job]]:
    found = []
    for workflow, series, make in _series(images, selection.options):
        objections = {image.relative: selection.objection(image, workflow) for image in series}
        wanted = [image for image in series if objections[image.relative] is None]
        job = make(wanted) if wanted else "not wanted"
        reason = job if isinstance(job, str) else f"not needed for {workflow}"
        plan.skipped |= {path: objection or reason for path, objection in objections.items()}
        if isinstance(job, Job):
            found.append((workflow, wanted, job))
    return found


Maker = Callable[[list[BidsImage]], Job | str]


def _series(
    images: Sequence[BidsImage], options: PlanOptions
) -> list[tuple[str, list[BidsImage], Maker]]:
    def of(datatype: str, suffix: str) -> list[BidsImage]:
        return [i for i in images if (i.datatype, i.suffix) == (datatype, suffix)]

    found: list[tuple[str, list[BidsImage], Maker]] = []
    for runs in grouped(of("dwi", "dwi"), "part", "run"):
        single = grouped(runs, "part")
        together = options.combine_runs and all(map(complex_files, single))
        found += [("dwi", series, _dwi_job) for series in ([runs] if together else single)]
    found += [("bold", series, _magnitude_job) for series in grouped(of("func", "bold"), "part")]
    anatomical = [image for image in images if image.datatype in ("anat", "swi") and image.suffix]
    for series in grouped(anatomical, "part", "echo", "inv", "flip"):
        if _has_inversion(series):
            varying = ("flip",) if series[0].suffix == "MP2RAGE" else ()
            found += [("psir", one, _psir_job) for one in grouped(series, "part", "inv", *varying)]
        else:
            found += [("swi", one, _swi_job) for one in grouped(series, "part", "echo")]
    return found


def _has_inversion(series: list[BidsImage]) -> bool:
    if series[0].suffix in _INVERSION_SUFFIXES or "inv" in series[0].entities:
        return True
    with suppress(InputError):  # the job will report a sidecar that cannot be read
        return any(read_sidecar(image.path).number("InversionTime") for image in series)
    return False


def _swi_job(series: list[BidsImage]) -> Job | str:
    files = complex_files(series)
    return (
        Job("swi", series[0].stem("part", "echo"), series[0].suffix, files)
        if files
        else _NOT_COMPLEX
    )


def _psir_job(series: list[BidsImage]) -> Job | str:
    files, first = complex_files(series), series[0]
    varying = [key for key in ("inv", "flip") if len({i.entities.get(key) for i in series}) > 1]
    return Job("psir", first.stem("part", *varying), first.suffix, files) if files else _NOT_COMPLEX


def _dwi_job(series: list[BidsImage]) -> Job | str:
    files = complex_files(series)
    if files is None:
        return _magnitude_job(series)
    several = len({image.entities.get("run") for image in series}) > 1
    return Job("dwi", series[0].stem("part", "run" * several), "dwi", files)


def _magnitude_job(series: list[BidsImage]) -> Job | str:
    first = series[0]
    magnitudes = parts_of(series).get("magnitude")
    if not magnitudes:
        return "it has no magnitude part"
    name = "dwi" if first.suffix == "dwi" else "epi"
    job = Job(first.suffix, first.stem("part"), first.suffix, {name: magnitudes[:1]})
    if len(magnitudes) > 1:
        job.problem = f"{first.path}: it is there as both .nii and .nii.gz. Remove one."
    return job


def _add(plan: ParticipantPlan, job: Job) -> None:
    """Add a job, unless it would write over another's derivatives."""
    for other in plan.jobs:
        if other.name == job.name:
            other.problem = (
                f"{job.sources[0]}: it has the entities of {other.sources[0]}, so both would "
                "write the same files. Rename one."
            )
            return
    plan.jobs.append(job)
