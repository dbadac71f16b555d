"""Reading and writing files: whole or not at all, with failures in the user's words."""

import errno
import hashlib
import os
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from treesurr.errors import TreesurrError

PathLike: TypeAlias = str | os.PathLike[str]

# --------------------------------------------------------------------------------------------------
# Paths as users write them, and the system's complaints about them.
# --------------------------------------------------------------------------------------------------

_DRAFT = ".draft-"


def as_path(given: PathLike) -> Path:
    """The path, with a first part of ~ as the home folder. Only some shells expand that."""
    path = Path(given)
    return path.expanduser() if path.parts[:1] == ("~",) else path


def portable(written: str) -> str:
    """A path from a study file, which may have been written on another system."""
    forward = written.replace("\\", "/")
    return as_path(forward).as_posix() if forward.startswith("~/") else forward


@contextmanager
def failing_to(action: str, path: PathLike) -> Iterator[None]:
    """Turn the system's complaint about `path` into a refusal."""
    if "\0" in str(path):
        raise TreesurrError(f"Cannot {action} {path!r}: that is not a file name.")
    try:
        yield
    except FileNotFoundError as error:
        raise TreesurrError(f'Cannot {action} "{path}": no such file. Check the path.') from error
    except OSError as error:
        if held := _file_in_use(error):
            raise TreesurrError(
                f'Cannot {action} "{held}": it is open in another program, such as Word, Excel or '
                "a PDF reader. Close it there, and try again."
            ) from error
        raise TreesurrError(f'Cannot {action} "{path}": {error.strerror or error}.') from error


def _file_in_use(error: OSError) -> str | None:
    """Windows denies access to a file that is open, and a Windows share says that it is busy."""
    is_denied = sys.platform == "win32" and isinstance(error, PermissionError)
    if not is_denied and error.errno not in (errno.EBUSY, errno.ETXTBSY):
        return None
    named = (Path(name) for name in (error.filename, error.filename2) if isinstance(name, str))
    files = (path for path in named if _DRAFT not in str(path) and path.is_file())
    return next((str(path) for path in files if os.access(path, os.W_OK)), None)


# --------------------------------------------------------------------------------------------------
# Reading.
# --------------------------------------------------------------------------------------------------


def read_bytes(path: PathLike, *, most: int) -> bytes:
    """The file's content, refused before it is read if larger than `most` bytes."""
    with failing_to("read", path), as_path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        # A pipe or a device reports no size, so the read itself is bounded too.
        content = b"" if size > most else file.read(size + 1 if size else most + 1)
    if max(size, len(content)) > most:
        raise TreesurrError(f'"{path}" is larger than the limit of {most / 2**20:,.0f} MiB.')
    return content


def sha256_of(path: PathLike) -> str:
    """The SHA-256 of a file's bytes, in hexadecimal."""
    with failing_to("read", path), as_path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


# --------------------------------------------------------------------------------------------------
# Writing, by way of a draft that is never left behind.
# --------------------------------------------------------------------------------------------------

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def draft_in(folder: Path, suffix: str = "") -> Iterator[Path]:
    """A name for a file or folder, which is removed after the block.

    A signal that would end the process at once first interrupts the block, and then ends it. This
    holds only within the block, since Python could not attend to a signal during a search.
    """
    draft = folder / f"{_DRAFT}{os.urandom(4).hex()}{suffix}"
    received: list[int] = []
    is_writing = True

    def interrupt(number: int, _: Any) -> None:
        received.append(number)
        if is_writing and len(received) == 1:
            raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    caught = [each for each in _ENDING if is_main and signal.getsignal(each) == signal.SIG_DFL]
    try:
        for number in caught:
            signal.signal(number, interrupt)
        yield draft
    finally:
        is_writing = False
        shutil.rmtree(draft, ignore_errors=True)
        with suppress(OSError):
            draft.unlink()
        for number in caught:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


def check_can_write_in(folder: PathLike) -> None:
    """Refuse now a folder that would be refused after the work. It need not exist yet.

    A file is made and removed, since permissions say little on Windows or on a shared drive.
    """
    with failing_to("write in", folder):
        target = as_path(folder).resolve()
        nearest = next((each for each in (target, *target.parents) if each.exists()), target)
        if nearest.exists() and not nearest.is_dir():
            raise TreesurrError(f'"{nearest}" is a file. Name a folder.')
        try:
            with draft_in(nearest) as draft:
                draft.touch()
        except OSError as error:
            raise TreesurrError(
                f'Cannot write in "{nearest}": {error.strerror}. Choose another folder.'
            ) from error


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft to write, which takes the place of `path` only if the block completes."""
    with failing_to("write", path):
        target = as_path(path).resolve()
        if target.exists() and not target.is_file():
            raise TreesurrError(f'Cannot write "{path}": it is a folder or a device. Name a file.')
        with draft_in(target.parent, target.suffix) as draft:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            draft.replace(target)


def write_file(path: PathLike, content: str | bytes) -> None:
    """Write a file whole or not at all. Text is UTF-8, with the same line ends on every system."""
    with replacing(path) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
