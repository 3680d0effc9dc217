"""Talks to SLURM through its own commands. Only ``sbatch`` and ``squeue`` are needed."""

import re
import shutil
import subprocess
from collections.abc import Sequence

from pydra_mrphase.errors import InputError

_PATIENCE_SECONDS = 120
_USUAL_ARRAY_SIZE = 1001
_STATES = {
    **dict.fromkeys(
        ("PENDING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "RESV_DEL_HOLD"), "queued"
    ),
    **dict.fromkeys(("RUNNING", "CONFIGURING", "COMPLETING", "SUSPENDED", "STOPPED"), "running"),
    **dict.fromkeys(("RESIZING", "SIGNALING", "STAGE_OUT"), "running"),
    **dict.fromkeys(("CANCELLED", "PREEMPTED", "REVOKED"), "cancelled"),
    **dict.fromkeys(("TIMEOUT", "DEADLINE"), "timed out"),
}


def our_state(slurm_state: str) -> str:
    """The state of a participant whose job is in that state, and has not recorded its own end."""
    return _STATES.get(slurm_state, "failed")


def require_sbatch() -> None:
    if shutil.which("sbatch") is None:
        raise InputError(
            "sbatch is not on the PATH. Submit from a SLURM login node, or use `mrphase run`."
        )


def sbatch(arguments: Sequence[str]) -> str:
    """Submit, and return the job's id."""
    done = subprocess.run(
        ["sbatch", "--parsable", *arguments], capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise InputError(
            f"sbatch refused the job: {' '.join(done.stderr.split())} Check --sbatch-args."
        )
    return done.stdout.split()[-1].partition(";")[0]


def largest_array() -> int:
    """How many elements one array may have."""
    config = _output("scontrol", "show", "config") or ""
    limits = re.findall(r"(?:^MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config, re.MULTILINE)
    largest = min(map(int, limits), default=_USUAL_ARRAY_SIZE)
    if not largest:
        raise InputError("this cluster allows no job arrays. Use `mrphase run` within a job.")
    return largest


def job_states(jobs: Sequence[str]) -> dict[str, str] | None:
    """SLURM's state of each element (``12_3``) of some jobs that it still knows.

    None where SLURM cannot be asked, which says nothing about the jobs.
    """
    listed = ",".join(jobs)
    # With a single id that it has forgotten, squeue fails; with a list it does not.
    queue = _output(
        "squeue", "-h", "-r", "--states=all", "-o", "%i|%T", f"--jobs={listed},{jobs[0]}"
    )
    if queue is None:
        return None
    history = _output("sacct", "-n", "-X", "-P", "-o", "JobID,State", f"--jobs={listed}") or ""
    # Accounting lags, so only the ends that it has seen are believed.
    ended = {
        job: s for job, s in _parsed(history).items() if our_state(s) not in ("queued", "running")
    }
    return ended | _parsed(queue)


def _parsed(text: str) -> dict[str, str]:
    states = {}
    for name, state in re.findall(r"^\s*(\S+)\|([A-Z_]+)", text, re.MULTILINE):
        job, _, elements = name.partition("_[")
        if not elements:
            states[name] = state
        for first, last in re.findall(r"(\d+)(?:-(\d+))?", re.sub(r"%\d+", "", elements)):
            states |= {f"{job}_{n}": state for n in range(int(first), int(last or first) + 1)}
    return states


def _output(*command: str) -> str | None:
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=_PATIENCE_SECONDS, check=False
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if done.returncode else done.stdout
