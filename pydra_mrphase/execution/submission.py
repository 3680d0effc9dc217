"""Submits participants as SLURM arrays, with the group report as a job that waits for them.

A submission is a folder under logs/slurm: the settings, one plan for each element, the scripts,
and the jobs' ids. Elements read their plan from there, and do not index the dataset again.
"""

import math
import secrets
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock

from pydra_mrphase.bids.plan import ParticipantPlan
from pydra_mrphase.declare import option
from pydra_mrphase.errors import InputError
from pydra_mrphase.execution import slurm
from pydra_mrphase.execution.local import Budget, prepare_output
from pydra_mrphase.execution.records import FORMAT_VERSION, Logbook, Status, submission_folder
from pydra_mrphase.execution.resources import estimate
from pydra_mrphase.execution.resume import participant_is_current
from pydra_mrphase.execution.settings import Settings
from pydra_mrphase.execution.status import ACTIVE, current_statuses
from pydra_mrphase.io.atomic import write_json, write_text
from pydra_mrphase.threads import thread_environment

_MEMORY_MARGIN, _TIME_MARGIN = 1.5, 3.0
_GROUP_GB, _GROUP_MINUTES = 1.0, 15


@dataclass(frozen=True, kw_only=True)
class SubmitOptions:
    """How jobs are submitted."""

    sbatch_args: str = option(
        "", 'More arguments for sbatch, such as "--partition=short". They override our own.'
    )
    max_parallel: int | None = option(
        None, "Run at most this many participants at once.", minimum=1
    )
    apptainer: Path | None = option(None, "Run each job inside this Apptainer image.")


@dataclass(frozen=True)
class Submission:
    """``arrays`` holds each array's script and its size; ``group`` is the report's script."""

    folder: Path
    plans: list[ParticipantPlan]
    arrays: list[tuple[str, int]]
    group: str


def unfinished(plans: Sequence[ParticipantPlan], settings: Settings) -> list[ParticipantPlan]:
    """The participants that are neither up to date nor already queued or running."""
    logbooks = [Logbook(settings.out_dir, plan.name) for plan in plans]
    busy = {status.participant for status in current_statuses(logbooks) if status.state in ACTIVE}
    return [p for p in plans if p.name not in busy and not participant_is_current(p, settings)]


def prepare(
    plans: Sequence[ParticipantPlan], settings: Settings, budget: Budget, options: SubmitOptions
) -> Submission:
    """The scripts for some participants. Nothing is written."""
    name = f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"
    folder = submission_folder(settings.out_dir, name)
    command = [*_python(settings, options), "-m", "pydra_mrphase.execution.element", str(folder)]
    cores, limit = budget.omp_nthreads or budget.nprocs or 1, slurm.largest_array()
    arrays = []
    for start in range(0, len(plans), limit):
        needs = [estimate(plan, settings) for plan in plans[start : start + limit]]
        memory = budget.mem_gb or _MEMORY_MARGIN * max(need.memory_gb for need in needs)
        minutes = math.ceil(_TIME_MARGIN * max(need.seconds for need in needs) / 60)
        array = f"0-{len(needs) - 1}" + (f"%{options.max_parallel}" if options.max_parallel else "")
        directives = {"job-name": "mrphase", "array": array}
        line = f'{shlex.join([*command, str(cores)])} "$((SLURM_ARRAY_TASK_ID + {start}))"'
        arrays.append((_script(directives, cores, memory, minutes, line), len(needs)))
    directives = {"job-name": "mrphase-group"}
    group = _script(directives, 1, _GROUP_GB, _GROUP_MINUTES, shlex.join([*command, "1", "group"]))
    return Submission(folder, list(plans), arrays, group)


def submit(
    plans: Sequence[ParticipantPlan], settings: Settings, budget: Budget, options: SubmitOptions
) -> tuple[list[ParticipantPlan], list[str]]:
    """Send the unfinished participants. Returns them, and the jobs' ids with the report's last."""
    slurm.require_sbatch()
    try:
        extra = shlex.split(options.sbatch_args)
    except ValueError as error:
        raise InputError(
            f"--sbatch-args cannot be split into words ({error}). Check its quotes."
        ) from None
    if options.apptainer and not options.apptainer.exists():
        raise InputError("no such image. Check --apptainer.", options.apptainer)
    prepare_output(settings)
    with FileLock(settings.out_dir / "logs" / ".lock"):  # two submissions must not both send one
        submission = prepare(unfinished(plans, settings), settings, budget, options)
        if not submission.plans:
            return [], []
        return submission.plans, _send(submission, settings, extra, bool(options.max_parallel))


def _send(submission: Submission, settings: Settings, extra: list[str], in_turn: bool) -> list[str]:
    folder = submission.folder
    write_json(folder / "settings.json", settings.stored())
    if settings.work_dir:
        settings.work_dir.mkdir(parents=True, exist_ok=True)

    def sbatch(name: str, script: str, log: str, after: Sequence[str]) -> str:
        dependency = [f"--dependency=afterany:{':'.join(after)}"] if after else []
        output = str(folder).replace("%", "%%") + f"/{log}.log"  # or SLURM would expand a % in it
        path = write_text(folder / name, script)
        return slurm.sbatch(
            [f"--chdir={folder}", f"--output={output}", *extra, *dependency, str(path)]
        )

    jobs: list[str] = []
    elements: list[str] = []
    for number, (script, size) in enumerate(submission.arrays):
        queued = []
        for element in range(len(elements), len(elements) + size):
            plan = submission.plans[element]
            write_json(folder / "plans" / f"{element}.json", plan.stored())
            queued.append(Status(plan.name, "queued", submission=folder.name, element=element))
            Logbook(settings.out_dir, plan.name).save_status(queued[-1])
        try:
            # --max-parallel holds within an array, so with it each waits for the one before.
            jobs.append(sbatch(f"array-{number}.sh", script, "%A_%a", jobs[-1:] if in_turn else []))
        except InputError as error:
            for status in queued:
                refused = replace(status, state="failed", cause=str(error))
                Logbook(settings.out_dir, status.participant).save_status(refused)
            raise
        elements += [f"{jobs[-1]}_{n}" for n in range(size)]
        write_json(folder / "jobs.json", {"version": FORMAT_VERSION, "elements": elements})
    return [*jobs, sbatch("group.sh", submission.group, "%j", jobs)]


def _python(settings: Settings, options: SubmitOptions) -> list[str]:
    if options.apptainer is None:
        return [sys.executable]
    folders = [settings.bids_dir, settings.out_dir, *filter(None, [settings.work_dir])]
    for folder in folders:
        if set(str(folder)) & set(",:"):
            raise InputError("Apptainer cannot bind a path with a comma or colon. Move it.", folder)
    binds = [word for folder in folders for word in ("--bind", str(folder))]
    return ["apptainer", "exec", "--cleanenv", *binds, str(options.apptainer), "python3"]


def _script(
    directives: dict[str, str], cores: int, memory_gb: float, minutes: int, line: str
) -> str:
    """Users' paths stand only in the last line, quoted, where SLURM reads no directives."""
    sizes = {"cpus-per-task": cores, "mem": f"{math.ceil(1000 * memory_gb)}M", "time": minutes}
    threads = " ".join(f"{name}={value}" for name, value in thread_environment(cores).items())
    header = [f"#SBATCH --{name}={value}" for name, value in (directives | sizes).items()]
    return "\n".join(["#!/bin/bash", *header, f"export {threads}", f"exec {line}", ""])
