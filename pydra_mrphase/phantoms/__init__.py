"""Simulated acquisitions with known truth, for the demo, tests and benchmarks.

No phantom uses the package's algorithms as its forward model.
"""
