"""Compiles numba kernels once, and keeps them on disk wherever that is possible."""

import atexit
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def cache_directory() -> Path:
    """A writable folder for compiled code, which no other user can write to."""
    try:
        root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        return _writable(Path(root) / "bifkit")
    except (OSError, RuntimeError):
        return _temporary_directory()


def _writable(folder: Path) -> Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder


def _temporary_directory() -> Path:
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"bifkit-cache-{os.getuid()}"
        try:
            status = _writable(folder).lstat()
        except OSError:
            pass
        else:
            # Cached code is executed, so a folder that someone else prepared must not be used.
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                return folder
    folder = Path(tempfile.mkdtemp(prefix="bifkit-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """`numba.njit`, cached, without the GIL, and dividing by zero as numpy does.

    Numba notices changes only in the kernel's own file, not in the files of kernels that it calls.
    """

    def decorate(python_function: Function) -> Function:
        jit = numba.njit(**{"cache": True, "nogil": True, "error_model": "numpy", **options})
        try:
            return cast(Function, jit(python_function))
        except RuntimeError:  # neither the install nor the home folder is writable
            usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_directory())
            try:
                return cast(Function, jit(python_function))
            finally:
                numba.config.CACHE_DIR = usual

    return decorate if function is None else decorate(function)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the wait, once, when a kernel of ours is not in the cache."""

    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and str(started.data["dispatcher"].py_func.__module__).startswith("bifkit"):
            self.announced = True
            logging.getLogger("bifkit").info("Compiling kernels; they are kept, so later runs start at once.")

    def on_end(self, ended: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _Announcer())
