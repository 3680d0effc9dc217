"""Each participant's state now: its record, checked against SLURM and against its lock."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from filelock import Timeout

from pydra_mrphase.errors import InputError
from pydra_mrphase.execution import slurm
from pydra_mrphase.execution.records import Logbook, Status, submission_folder
from pydra_mrphase.io.text import read_json

ACTIVE = ("queued", "running")

_SUBMITTING = timedelta(minutes=2)  # how long a queued record may be without its job's id
_CAUSES = {
    "cancelled": "Its job was cancelled.",
    "timed out": 'Its job ran out of time. Ask for more with --sbatch-args "--time=...".',
}


def current_statuses(logbooks: Sequence[Logbook]) -> list[Status]:
    """Of those that have a record. An end that only SLURM saw is recorded, since SLURM forgets."""
    found = [(logbook, status) for logbook in logbooks if (status := logbook.status())]
    elements: dict[Path, list[str]] = {}
    jobs = {}
    for logbook, status in found:
        if status.state in ACTIVE and status.submission and status.element is not None:
            folder = submission_folder(logbook.out_dir, status.submission)
            if folder not in elements:
                elements[folder] = _elements(folder)
            jobs[logbook] = next(iter(elements[folder][status.element :]), "")
    arrays = sorted({job.partition("_")[0] for job in jobs.values() if job})
    states = slurm.job_states(arrays) if arrays else {}

    statuses = []
    for logbook, status in found:
        if logbook in jobs and states is not None:
            status = _settled(logbook, status, _by_slurm(logbook, status, jobs[logbook], states))
        elif status.state == "running" and logbook not in jobs:
            status = _settled(
                logbook, status, replace(status, state="failed", cause="It was interrupted.")
            )
        statuses.append(status)
    return statuses


def _elements(folder: Path) -> list[str]:
    try:
        return list(read_json(folder / "jobs.json")["elements"])
    except InputError:
        return []


def _by_slurm(logbook: Logbook, status: Status, job: str, states: dict[str, str]) -> Status:
    if not job:
        if datetime.now(UTC) - datetime.fromisoformat(status.updated) < _SUBMITTING:
            return status
        return replace(status, state="failed", cause="Its submission was interrupted.")
    log = submission_folder(logbook.out_dir, str(status.submission)) / f"{job}.log"
    reported = states.get(job) or _from_log(log)
    state = slurm.our_state(reported)
    cause = _CAUSES.get(state, f"Its job ended as {reported}, with no result. See {log}.")
    return replace(status, state=state, cause=None if state in ACTIVE else cause)


def _from_log(log: Path) -> str:
    """How a job ended that SLURM has forgotten. One that left no log never started."""
    if not log.exists():
        return "CANCELLED"
    text = log.read_text(errors="replace")
    marks = {"DUE TO TIME LIMIT": "TIMEOUT", "CANCELLED AT": "CANCELLED", "oom": "OUT_OF_MEMORY"}
    return next((state for mark, state in marks.items() if mark in text), "FAILED")


def _settled(logbook: Logbook, recorded: Status, concluded: Status) -> Status:
    """The conclusion, unless a process holds the participant or has written since we read."""
    if concluded.state in ACTIVE:
        return concluded
    try:
        with logbook.lock().acquire(timeout=0):
            latest = logbook.status()
            if latest and latest != recorded:
                return latest
            with suppress(OSError):
                logbook.save_status(concluded)
    except Timeout:
        return replace(recorded, state="running")
    except OSError:  # a folder that we may only read
        return concluded if recorded.submission else recorded
    return concluded
