"""MRI phase processing as typed pydra tasks and ready BIDS workflows."""

import os

__version__ = "0.1.0"
SOFTWARE = "pydra-mrphase"

# pydra and nipype otherwise ask a server for their latest version on every start.
os.environ.setdefault("NO_ET", "1")
os.environ.setdefault("NIPYPE_NO_ET", "1")
