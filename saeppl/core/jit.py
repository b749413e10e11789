"""Compile loops with Numba, with the same settings throughout the package.

A user's first run waits for the compiler. Every NumPy function or array expression in a kernel is compiled too, and can
cost more than the kernel itself, as does each further signature. So the kernels of common jobs are plain loops that
fill arrays which the caller made.
"""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit
from numba.extending import register_jitable

# Reassociation lets sums vectorise; infinities and NaN keep their meaning.
_SETTINGS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
_compile = partial(njit, nogil=True, **_SETTINGS)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function with Numba, and keep the result on disk if there is anywhere to write it."""
    try:
        return _compile(cache=True)(function)
    except RuntimeError:  # a read-only install, run by an account with no home
        return _compile()(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function for kernels to call, without the cost of a wrapper. Python calls it uncompiled."""
    return register_jitable(**_SETTINGS)(function)


def _find_room_for_caches() -> None:
    """Point caches to a temporary folder if the home folder is not writable, or PyTensor and ArviZ fail to load."""
    home = os.path.expanduser("~")  # noqa: PTH111, as Path.home raises for an account with no home
    if os.path.isdir(home) and os.access(home, os.W_OK):  # noqa: PTH112
        return
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    try:
        folder = tempfile.mkdtemp(prefix="saeppl-")
    except OSError:
        return
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ.setdefault("XDG_CACHE_HOME", folder)
    if "compiledir" not in flags and "PYTENSORRC" not in os.environ:
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")


_find_room_for_caches()
