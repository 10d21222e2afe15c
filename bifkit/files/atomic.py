"""Writes a file whole or not at all."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from bifkit.errors import InputError


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Replace the file in one step, so that a crash or a full disk leaves the old one as it was."""
    target = Path(os.path.realpath(path))  # a symbolic link keeps pointing at the result
    temporary = target.parent / f".bifkit-{os.urandom(8).hex()}.part"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it exists and is not a file")
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def writable_folder(folder: Path) -> Path:
    """Create the folder if need be, and make sure that it takes files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write into {folder}: {reason}") from None
    return folder
