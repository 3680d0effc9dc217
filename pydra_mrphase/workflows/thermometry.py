"""From the phase of a heating experiment to temperature and dose."""

from dataclasses import dataclass

from pydra_mrphase.declare import group
from pydra_mrphase.tasks import thermometry
from pydra_mrphase.tasks.thermometry import HeatingOptions
from pydra_mrphase.workflows._define import Add, define_workflow, outputs_from


@dataclass(frozen=True, kw_only=True)
class Inputs(thermometry.HeatingFiles):
    thermometry: HeatingOptions = group(HeatingOptions)


def thermometry_workflow(inputs: Inputs, add: Add) -> thermometry.Outputs:
    """Find the heated region, remove the background, and map temperature and dose."""
    return outputs_from(
        thermometry.Outputs, add(thermometry.MapTemperature, inputs, inputs.thermometry)
    )


ThermometryWorkflow = define_workflow(thermometry_workflow, "ThermometryWorkflow")
