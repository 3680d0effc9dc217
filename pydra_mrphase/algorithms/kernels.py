"""Compiles kernels with numba, cached on disk wherever something can be written."""

import getpass
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything but "no NaN" and "no infinity": kernels must still be able to test for those.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: Function) -> Function:
    """A compiled function that releases the GIL.

    numba renews a cached kernel only when its own file changes, so a kernel may call only kernels
    and constants of the same file.
    """
    return _compiled(function)


def inlined(function: Function) -> Function:
    """A kernel that is compiled into its callers, for the innermost loops."""
    return _compiled(function, inline="always")


def _compiled(function: Function, **extra: str) -> Function:
    def compile_with(cache: bool) -> Function:
        options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", **extra}
        return cast(Function, numba.njit(cache=cache, **options)(function))

    try:
        return compile_with(cache=True)
    except RuntimeError:  # neither the install nor the home folder can be written
        folder = _private_temporary_folder()
    if folder is None:
        return compile_with(cache=False)
    numba.config.CACHE_DIR = str(folder)
    return compile_with(cache=True)


def _private_temporary_folder() -> Path | None:
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    try:
        folder = Path(tempfile.gettempdir(), f"pydra-mrphase-kernels-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    # Cached kernels are code: load none from a folder that someone else could have filled.
    private = isinstance(user, str) or (status.st_uid == user and not status.st_mode & 0o077)
    return folder if private and os.access(folder, os.W_OK) else None
