"""``mrphase submit``."""

import argparse
import time

from pydra_mrphase import declare
from pydra_mrphase.cli import dataset, flags
from pydra_mrphase.cli.terminal import Bars, printable
from pydra_mrphase.execution import slurm, submission
from pydra_mrphase.execution.local import Budget
from pydra_mrphase.execution.records import Logbook
from pydra_mrphase.execution.status import ACTIVE, current_statuses

_LONGEST_PAUSE_SECONDS = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s BIDS_DIR OUT_DIR [OPTIONS]"
    parser.epilog = (
        "Here --omp-nthreads or --nprocs is the cores of each participant (default: 1), and "
        "--mem-gb its memory (default: estimated)."
    )
    dataset.add_dataset_arguments(parser)
    cluster = parser.add_argument_group("SLURM")
    flags.add_flags(cluster, declare.options_of(submission.SubmitOptions))
    cluster.add_argument("--wait", action="store_true", help="Stay until every job has ended.")
    cluster.add_argument(
        "--print-script", action="store_true", help="Show the scripts; submit nothing."
    )


def execute(arguments: argparse.Namespace) -> int:
    how = flags.from_flags(arguments, Budget), flags.from_flags(arguments, submission.SubmitOptions)
    plans, settings = dataset.plan_from(arguments)
    if arguments.dry_run:
        dataset.print_plans(plans)
        return 0
    if arguments.print_script:
        _print_scripts(
            submission.prepare(submission.unfinished(plans, settings), settings, *how), how[1]
        )
        return 0
    sent, jobs = submission.submit(plans, settings, *how)
    print(f"Submitted {len(sent)} of {len(plans)} participants; the others are done or under way.")
    if jobs:
        print(f"Array {', '.join(jobs[:-1])}, then report {jobs[-1]}. See `mrphase status`.")
    if not arguments.wait:
        return 0
    logbooks = [Logbook(settings.out_dir, plan.name) for plan in plans]
    _wait(logbooks, jobs)
    return dataset.print_outcome(current_statuses(logbooks))


def _print_scripts(planned: submission.Submission, options: submission.SubmitOptions) -> None:
    if not planned.plans:
        print("# Nothing to submit: every participant is done or under way.")
        return
    for script, _ in planned.arrays:
        print(script)
    names = ", ".join(plan.name for plan in planned.plans)
    remarks = [
        f"The elements, in order: {names}",
        f"sbatch also gets: {options.sbatch_args}",
        "Then, as a dependent job:",
    ]
    for remark in [*remarks, *planned.group.splitlines()]:
        print("# " + printable(remark).replace("\n", " "))


def _wait(logbooks: list[Logbook], jobs: list[str]) -> None:
    pause = 0.5
    with Bars() as bars:
        while True:
            active = sum(status.state in ACTIVE for status in current_statuses(logbooks))
            bars.update("all", "Participants", len(logbooks) - active, len(logbooks))
            states = slurm.job_states(jobs[-1:]) if jobs and not active else {}
            if not active and not any(
                slurm.our_state(s) in ACTIVE for s in (states or {}).values()
            ):
                return
            time.sleep(pause)
            pause = min(_LONGEST_PAUSE_SECONDS, 1.1 * pause)
