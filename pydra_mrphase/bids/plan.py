"""A plan is plain data: which files, which workflow, and why not."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from pydra_mrphase.declare import option


@dataclass(frozen=True, kw_only=True)
class PlanOptions:
    """How files are matched to workflows."""

    use_unlinked_fieldmaps: bool = option(
        False, "Apply a field map that names no target to the EPIs of its own session."
    )
    combine_runs: bool = option(False, "Treat the runs of a complex DWI as repeats of one series.")
    ignore_fieldmaps: bool = option(False, "Use no field map: fit DWIs uncorrected.")


@dataclass
class Job:
    """One workflow on one series.

    ``stem`` is its derivatives' relative path up to their own entities. ``files`` holds input names
    and their paths from the dataset's root. ``fieldmap`` is the name of the job that makes its
    field map. ``problem`` is why it cannot run, where that is known before it starts.
    """

    kind: str
    stem: str
    suffix: str
    files: dict[str, list[str]]
    fieldmap: str | None = None
    warnings: list[str] = field(default_factory=list)
    problem: str | None = None

    @property
    def name(self) -> str:
        return f"{self.stem.rpartition('/')[2]}_{self.suffix}"

    @property
    def sources(self) -> list[str]:
        return [path for paths in self.files.values() for path in paths]


@dataclass
class ParticipantPlan:
    """``jobs`` are in running order; ``skipped`` gives the reason for each other image."""

    label: str
    jobs: list[Job] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    problem: str | None = None

    @property
    def name(self) -> str:
        return f"sub-{self.label}"

    def job(self, name: str) -> Job:
        return next(job for job in self.jobs if job.name == name)

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "ParticipantPlan":
        return replace(cls(**stored), jobs=[Job(**job) for job in stored["jobs"]])


def separate_names(jobs: Sequence[Job]) -> None:
    """Give an ``acq`` label to each job whose entities, and so whose files, an earlier one has."""
    taken: set[str] = set()
    for job in jobs:
        if job.stem in taken:
            folder, _, name = job.stem.rpartition("/")
            pairs = dict(pair.split("-", 1) for pair in name.split("_"))
            front: dict[str, str] = {key: pairs.pop(key) for key in ("sub", "ses") if key in pairs}
            front["acq"] = pairs.pop("acq", "") + job.suffix
            job.stem = f"{folder}/" + "_".join(f"{k}-{v}" for k, v in (front | pairs).items())
        taken.add(job.stem)
