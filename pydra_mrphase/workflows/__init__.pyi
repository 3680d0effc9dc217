from .distortion import DistortionCorrectionWorkflow as DistortionCorrectionWorkflow
from .distortion import FieldmapWorkflow as FieldmapWorkflow
from .distortion import UnwarpWorkflow as UnwarpWorkflow
from .dwi import DwiWorkflow as DwiWorkflow
