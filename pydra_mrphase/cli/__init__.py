"""Argument parsing and terminal output."""

from pydra_mrphase.cli.entry import bids_app, main

__all__ = ["bids_app", "main"]
