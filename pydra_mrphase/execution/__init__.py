"""Runs a plan: in local processes or as a SLURM array, resuming where it can."""
