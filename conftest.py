import os

# Before numpy loads. Tests run side by side, and BLAS's own threads would fight them for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
