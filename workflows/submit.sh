#!/usr/bin/env bash
# Sends a study to SLURM. Run it again after a failure: only unfinished participants are sent.
#   submit.sh BIDS_DIR OUT_DIR [more options of mrphase submit]
set -euo pipefail

mrphase submit "$1" "$2" \
    --omp-nthreads "${CORES:-2}" \
    --max-parallel "${AT_ONCE:-50}" \
    --sbatch-args "${SBATCH_ARGS:-}" \
    "${@:3}"
