"""Putting a set of files into a folder: all of them or none, and touching nothing else there."""

import ctypes
import os
import secrets
import shutil
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from treesurr.errors import TreesurrError
from treesurr.files import PathLike, failing_to

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # Linux's AT_FDCWD and RENAME_EXCHANGE


def publish(folder: PathLike, files: Mapping[str, bytes]) -> None:
    """Write `files` to a draft folder, and only then let them take their places.

    Where it can, one atomic call exchanges the draft with the folder. Otherwise the files are moved
    in one by one, in the order given, and moved back on any failure.
    """
    with failing_to("write", folder):
        target = Path(folder).resolve()
        check_is_folder(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        beside = not target.exists() or _can_be_exchanged(target)
        draft = (target.parent if beside else target) / f".draft-{secrets.token_hex(4)}"
        try:
            draft.mkdir()
            for name, content in files.items():
                with (draft / name).open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            if not target.exists():
                draft.rename(target)
            elif not (beside and _exchanged(draft, target)):
                _move_in(draft, target, list(files))
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def check_is_folder(path: Path) -> None:
    """Refuse a path that is taken by a file."""
    if path.exists() and not path.is_dir():
        raise TreesurrError(f'"{path}" is a file. Name a folder.')


def _can_be_exchanged(folder: Path) -> bool:
    """Not the folder that the user's shell is in, and none with a life of its own."""
    return (
        sys.platform == "linux"
        and folder != Path.cwd()
        and not folder.is_mount()
        and os.access(folder.parent, os.W_OK)
        and all(path.is_file() and not path.is_symlink() for path in folder.iterdir())
    )


def _exchanged(draft: Path, folder: Path) -> bool:
    """Give the draft the folder's other files and swap the two; False if the system cannot."""
    try:
        for path in folder.iterdir():
            if not (draft / path.name).exists():
                (draft / path.name).hardlink_to(path)
        shutil.copymode(folder, draft)
        exchange = ctypes.CDLL(None).renameat2
    except (OSError, AttributeError):
        return False
    return bool(
        exchange(_CURRENT_FOLDER, bytes(draft), _CURRENT_FOLDER, bytes(folder), _EXCHANGE) == 0
    )


def _move_in(draft: Path, folder: Path, names: list[str]) -> None:
    if taken := [name for name in names if (folder / name).is_dir()]:
        raise TreesurrError(f'"{folder / taken[0]}" is a folder. Move it, or write elsewhere.')
    earlier = folder / f".earlier-{secrets.token_hex(4)}"
    earlier.mkdir()
    try:
        for name in names:
            if (folder / name).exists():
                (folder / name).replace(earlier / name)
            (draft / name).replace(folder / name)
    except BaseException:
        for name in names:
            if (earlier / name).exists():
                (earlier / name).replace(folder / name)
            elif not (draft / name).exists():
                (folder / name).unlink()
        with suppress(OSError):
            earlier.rmdir()
        raise
    shutil.rmtree(earlier, ignore_errors=True)
