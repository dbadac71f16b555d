"""Reading and writing files: whole or not at all, with failures in the user's words."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from treesurr.errors import TreesurrError

PathLike: TypeAlias = str | os.PathLike[str]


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
        raise TreesurrError(f'Cannot {action} "{path}": {error.strerror or error}.') from error


def read_bytes(path: PathLike, *, most: int) -> bytes:
    """The file's content, refused before it is read if larger than `most` bytes."""
    with failing_to("read", path), Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        # A pipe or a device reports no size, so the read itself is bounded too.
        content = b"" if size > most else file.read(size + 1 if size else most + 1)
    if max(size, len(content)) > most:
        raise TreesurrError(f'"{path}" is larger than the limit of {most / 2**20:,.0f} MiB.')
    return content


def sha256_of(path: PathLike) -> str:
    """The SHA-256 of a file's bytes, in hexadecimal."""
    with failing_to("read", path), Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft to write, which takes the place of `path` only if the block completes."""
    with failing_to("write", path):
        target = Path(path).resolve()
        if target.exists() and not target.is_file():
            raise TreesurrError(f'Cannot write "{path}": it is a folder or a device. Name a file.')
        draft = target.with_name(f".draft-{os.urandom(4).hex()}{target.suffix}")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()


def write_file(path: PathLike, content: str | bytes) -> None:
    """Write a file whole or not at all. Text is UTF-8, with the same line ends on every system."""
    with replacing(path) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
