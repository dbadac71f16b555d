"""A file's bytes, unpacked if they are compressed, within the limit on size."""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from treesurr.errors import TreesurrError
from treesurr.files import read_bytes
from treesurr.tables.options import MAX_BYTES

_GZIP, _BZIP2, _XZ = b"\x1f\x8b", b"BZh", b"\xfd7zXZ"
# "x^" is a zlib header too, but it is also how a line of text may begin.
_ZLIB = (b"\x78\x01", b"\x78\x9c", b"\x78\xda")
_STEP = 2**14  # of packed bytes, which unpack to at most about 1,000 times as many
_MOST_KEPT_ON_TRUST = 2**27


def file_content(path: Path) -> bytes:
    """The bytes of the file, or of the gzip or zlib stream that it holds."""
    content = read_bytes(path, most=MAX_BYTES)
    if content.startswith((_GZIP, *_ZLIB)):
        return _unpack(path, content, _pieces)
    if content.startswith(b"x^") and not _is_text(content):
        return _unpack(path, content, _pieces)
    return content


def any_content(path: Path) -> bytes:
    """As `file_content`, and also of a bzip2 or xz stream, which R writes."""
    content = file_content(path)
    if not content.startswith((_BZIP2, _XZ)):
        return content
    return _unpack(path, content, _archive_pieces)


def _is_text(content: bytes) -> bool:
    try:
        zlib.decompressobj().decompress(content[:_STEP])
    except zlib.error:
        return True
    return len(content) < _STEP and not _is_whole_stream(content)


def _is_whole_stream(content: bytes) -> bool:
    stream = zlib.decompressobj()
    stream.decompress(content)
    return stream.eof


def _unpack(path: Path, packed: bytes, pieces: Callable[[Path, bytes], Iterator[bytes]]) -> bytes:
    """A large stream is measured before it is kept, so a refusal takes little memory."""
    kept, size = [], 0
    for piece in pieces(path, packed):
        size += len(piece)
        if size > MAX_BYTES:
            raise too_large(path)
        if size <= _MOST_KEPT_ON_TRUST:
            kept.append(piece)
    return b"".join(kept if size <= _MOST_KEPT_ON_TRUST else pieces(path, packed))


def too_large(path: Path) -> TreesurrError:
    """The refusal of a file that unpacks to more than the limit."""
    return TreesurrError(
        f'"{path}" unpacks to more than the limit of {MAX_BYTES:,} bytes. '
        "Save only the columns that the study needs."
    )


def _pieces(path: Path, packed: bytes) -> Iterator[bytes]:
    """The unpacked bytes of every member: joining gzip files gives a valid gzip file."""
    source = io.BytesIO(packed)
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
    try:
        while step := source.read(_STEP):
            while step := step.lstrip(b"\0") if stream.eof else step:
                if stream.eof:
                    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
                yield stream.decompress(step)
                step = stream.unused_data
    except zlib.error as error:
        raise TreesurrError(
            f'"{path}" is damaged: it cannot be unpacked. Copy it again.'
        ) from error
    if not stream.eof:
        raise TreesurrError(
            f'"{path}" is cut short: its compressed data do not end. Copy it again.'
        )


def _archive_pieces(path: Path, packed: bytes) -> Iterator[bytes]:
    source = io.BytesIO(packed)
    try:
        with bz2.open(source) if packed.startswith(_BZIP2) else lzma.open(source) as stream:
            yield from iter(lambda: stream.read(2**24), b"")
    except (OSError, EOFError, lzma.LZMAError) as error:
        raise TreesurrError(
            f'"{path}" is cut short or damaged: it cannot be unpacked. Copy it again.'
        ) from error
