"""From a complex inversion-recovery scan to a signed image."""

from dataclasses import dataclass

from pydra_mrphase.algorithms.psir import PsirOptions
from pydra_mrphase.declare import group
from pydra_mrphase.tasks import psir
from pydra_mrphase.workflows._define import Add, define_workflow, outputs_from


@dataclass(frozen=True, kw_only=True)
class Inputs(psir.PsirFiles):
    psir: PsirOptions = group(PsirOptions)


def psir_workflow(inputs: Inputs, add: Add) -> psir.Outputs:
    """Restore the sign of each inversion time."""
    return outputs_from(psir.Outputs, add(psir.RestorePolarity, inputs, inputs.psir))


PsirWorkflow = define_workflow(psir_workflow, "PsirWorkflow")
