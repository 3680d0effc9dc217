"""Chooses the field map of each EPI, and says why where there is none."""

from collections.abc import Sequence

from pydra_mrphase.bids.fieldmaps import FieldmapSet, without_extension
from pydra_mrphase.bids.index import BidsImage
from pydra_mrphase.bids.plan import Job, ParticipantPlan, PlanOptions
from pydra_mrphase.io.sidecar import read_sidecar

_SPIN_ECHO = "spin-echo (epi) field maps are not supported"
_UNLINKED = (
    "names no target: add IntendedFor or B0FieldIdentifier to its sidecar, or pass "
    "--use-unlinked-fieldmaps to apply it to its own session"
)


def link(
    job: Job, series: Sequence[BidsImage], fieldmaps: Sequence[FieldmapSet], options: PlanOptions
) -> str | None:
    """Give an EPI's job its field map. Returns the reason where it gets none."""
    if options.ignore_fieldmaps:
        return "--ignore-fieldmaps was given"
    first = next(image for image in series if image.relative == job.sources[0])
    sidecar = read_sidecar(first.path)
    nearby = [one for one in fieldmaps if one.session == first.session]
    named = [one for one in fieldmaps if one.is_for(series, sidecar)]
    # A sidecar that cannot be read may well name this EPI, so it must not pass as uncorrected.
    usable = [one for one in named if one.job] or [one for one in nearby if one.unreadable]
    unlinked = [one for one in nearby if one.job and one.names_no_target]
    if not usable and options.use_unlinked_fieldmaps:
        usable = unlinked
    jobs = [one.job for one in sorted(usable, key=lambda one: one not in nearby) if one.job]
    if jobs:
        job.fieldmap = jobs[0].name
        if len(jobs) > 1 and sum(one in nearby for one in usable) != 1:
            job.warnings.append(
                f"{len(jobs)} field maps could apply, and {jobs[0].name} was used. "
                "Name this image in the IntendedFor of one only."
            )
        return None
    if named:
        return _SPIN_ECHO
    if sources := sidecar.texts("B0FieldSource"):
        return f"no supported field map has the B0FieldIdentifier {', '.join(sources)}"
    if unlinked:
        return f"the field map {unlinked[0].images[0].path.name} {_UNLINKED}"
    if nearby and not any(one.job for one in nearby):
        return _SPIN_ECHO
    return "no field map names it in IntendedFor" if nearby else "there is no field map"


def account_for(
    plan: ParticipantPlan, fieldmaps: Sequence[FieldmapSet], images: Sequence[BidsImage]
) -> None:
    """Put the field maps that are used at the front of the plan, and explain the others."""
    existing = {without_extension(image.relative) for image in images}
    used = {job.fieldmap for job in plan.jobs}
    plan.jobs[:0] = [one.job for one in fieldmaps if one.job and one.job.name in used]
    for one in fieldmaps:
        name = one.images[0].path.name
        plan.warnings += [
            f"{name}: IntendedFor names {target}, which does not exist. Correct its sidecar."
            for target in sorted(one.targets - existing)
            if target.startswith(f"{plan.name}/")
        ]
        if one.job is None:
            reason = _SPIN_ECHO
        elif one.job.name in used:
            reason = "not needed for the field map"
        elif one.names_no_target:
            reason = f"not applied, since it {_UNLINKED}"
        else:
            reason = one.unreadable or "not applied: it is for no EPI that is being processed"
        plan.skipped |= {image.relative: reason for image in one.images if image.datatype == "fmap"}
