from .dti import FitTensor as FitTensor
from .fieldmap import EstimateFieldmap as EstimateFieldmap
from .gradient import PhaseGradient as PhaseGradient
from .motion import CorrectMotion as CorrectMotion
from .polarity import CheckPolarity as CheckPolarity
from .unwarp import UnwarpEpi as UnwarpEpi
from .unwrap import UnwrapPhase as UnwrapPhase
