"""From gradient-echo magnitude and phase to a venogram."""

from dataclasses import dataclass

from pydra_mrphase.algorithms.swi import SwiOptions
from pydra_mrphase.declare import group
from pydra_mrphase.tasks import swi
from pydra_mrphase.workflows._define import Add, define_workflow, outputs_from


@dataclass(frozen=True, kw_only=True)
class Inputs(swi.SwiStages):
    swi: SwiOptions = group(SwiOptions)


def swi_workflow(inputs: Inputs, add: Add) -> swi.Outputs:
    """Mask noise, unwrap, filter, weight and project."""
    return outputs_from(swi.Outputs, add(swi.MakeSwi, inputs, inputs.swi))


SwiWorkflow = define_workflow(swi_workflow, "SwiWorkflow")
