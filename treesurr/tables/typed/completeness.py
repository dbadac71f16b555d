"""Checks that a file holds one whole table, where pyreadstat would return a part or a mixture."""

import mmap
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from treesurr.errors import TreesurrError, listing
from treesurr.files import failing_to
from treesurr.tables.typed.common import damaged

_RECORD = 80  # bytes; a transport file is a sequence of records, the last padded with blanks


@contextmanager
def _mapped(path: Path) -> Iterator[mmap.mmap]:
    with (
        failing_to("read", path),
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        yield content


def _headers(content: mmap.mmap, kind: bytes) -> list[int]:
    pattern = rb"HEADER RECORD\*{7}(?:%b) *HEADER RECORD!{7}" % kind
    return [at.start() for at in re.finditer(pattern, content) if at.start() % _RECORD == 0]


def check_one_member(path: Path) -> None:
    """Refuse a transport file with several tables, whose later ones would be read as rows."""
    with _mapped(path) as content:
        if content[:14] == b"**COMPRESSED**":
            raise TreesurrError(
                f'"{path}" was made by PROC CPORT, which only SAS reads. '
                "Export the table with the XPORT engine."
            )
        members = _headers(content, b"MEMBER|MEMBV8")
        if len(members) > 1:
            name_length = 32 if b"V8" in content[:_RECORD] else 8
            starts = [member + 2 * _RECORD + 8 for member in members]
            names = [content[at : at + name_length].decode("latin-1").strip() for at in starts]
            raise TreesurrError(
                f'"{path}" holds {len(names)} tables ({listing(names)}). '
                "Export the one that you need to a file of its own."
            )


def transport_rows(path: Path, row_bytes: int) -> int:
    """The most rows that a transport file can hold; refused if it ends inside a row or a record.

    Version 5 states no count, so a cut where both a row and a record end cannot be seen.
    """
    with _mapped(path) as content:
        headers = _headers(content, b"OBS|OBSV8")
        if not headers or row_bytes < 1 or len(content) % _RECORD:
            raise damaged(path, "it ends in the middle of a record")
        start = headers[0] + _RECORD
        n_rows, spare = divmod(len(content) - start, row_bytes)
        if spare >= _RECORD or content[len(content) - spare :].strip(b" "):
            raise damaged(path, "it ends in the middle of a row")
        stated = re.match(rb" +(\d+) ", content[start - 32 : start])  # in version 8
        if stated and int(stated[1]) > n_rows:
            raise damaged(path, f"it states {int(stated[1]):,} rows and holds {n_rows:,}")
    return n_rows


def check_ending(path: Path) -> None:
    """Refuse a Stata or SPSS portable file that lacks the mark with which its format ends."""
    with _mapped(path) as content:
        ending = content[-200:].rstrip(b" \r\n\0\x1a")
        is_cut_stata = content[:11] == b"<stata_dta>" and not ending.endswith(b"</stata_dta>")
    if is_cut_stata or (path.suffix.lower() == ".por" and not ending.endswith(b"Z")):
        raise damaged(path, "its end mark is absent")
