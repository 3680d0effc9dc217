"""Our workflow and one of our interfaces inside a nipype workflow of your own.

python embed_nipype.py DWI PHASEDIFF MAGNITUDE OUT_DIR
"""

import sys
from pathlib import Path

from nipype import DataSink, Node, Workflow

from pydra_mrphase.nipype import FitTensor, init_distortion_correction_wf

if __name__ == "__main__":
    dwi, phasediff, magnitude, out_dir = (str(Path(word).absolute()) for word in sys.argv[1:])

    correction = init_distortion_correction_wf(fieldmap_smooth_mm=3)
    correction.inputs.inputnode.epi = dwi
    correction.inputs.inputnode.phase = phasediff
    correction.inputs.inputnode.magnitude = magnitude
    fit = Node(FitTensor(fit_method="wls"), "fit")
    sink = Node(DataSink(base_directory=out_dir), "sink")

    study = Workflow("study", base_dir=f"{out_dir}/work")
    study.connect(correction, "outputnode.corrected", fit, "dwi")
    study.connect(fit, "fa", sink, "maps")
    study.run("MultiProc")
