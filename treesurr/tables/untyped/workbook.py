"""What calamine does not tell of a workbook: its size before it is loaded, and its error cells."""

import io
import re
import zipfile
from functools import reduce
from pathlib import Path
from xml.etree import ElementTree

from treesurr.errors import TreesurrError
from treesurr.tables.compression import too_large
from treesurr.tables.options import MAX_BYTES, MAX_SHEET_CELLS

# A cell that is not written as <c ... />, which would have a style and no content.
_CELL = rb"<(?:\w+:)?c\s(?=[^<>]*?\br=[\"']([A-Za-z]{1,9})(\d{1,12}))"
_FILLED = re.compile(_CELL + rb"[^<>/]*>")
_FORMULA = rb"\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
_ERROR = re.compile(
    _CELL + rb"[^<>]*\bt=[\"']e[\"'][^<>]*>(?:" + _FORMULA + rb")?\s*<(?:\w+:)?v>([^<]*)"
)
_UNCALCULATED = re.compile(
    _CELL + rb"(?![^<>]*\bt=[\"']str)[^<>]*>" + _FORMULA + rb"(?:<v ?/>|<v></v>)?</(?:\w+:)?c>"
)
# The xls records of an error, typed or calculated, other than #N/A.
_CODE = rb"[\x00\x07\x0f\x17\x1d\x24]"
_OLD_ERROR = re.compile(
    rb"\x05\x02\x08\0.{6}%b\x01|\x06\0.{8}\x02.%b...\xff\xff" % (_CODE, _CODE), re.S
)


def check_unpacked_size(path: Path, content: bytes) -> None:
    """Refuse an archive that is too large. Reading it through shows that its sizes are true."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise too_large(path)
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} fails its checksum")


def inspect_sheet(path: Path, content: bytes, name: str) -> dict[tuple[int, int], str]:
    """Refuse a sheet that spans too many cells. Return its error cells by row and column."""
    xml = _sheet_xml(content, name)
    letters, height = set(), 0
    for cell in _FILLED.finditer(xml):
        letters.add(cell[1])
        height = max(height, int(cell[2]))
    width = max(map(_column_number, letters), default=0)
    if height * width > MAX_SHEET_CELLS:
        raise TreesurrError(
            f'Sheet "{name}" of "{path}" spans {height:,} rows and {width:,} columns. The limit is '
            f"{MAX_SHEET_CELLS:,} cells: delete stray cells far from the table, or save it as CSV."
        )
    errors = {}
    if b'"e"' in xml or b"'e'" in xml:
        errors = {_place(cell): cell[3].decode() for cell in _ERROR.finditer(xml)}
    if b"<f" in xml or b":f" in xml:
        errors |= {_place(cell): "#UNCALCULATED!" for cell in _UNCALCULATED.finditer(xml)}
    return errors


def has_old_errors(content: bytes) -> bool:
    """Whether an xls file seems to hold an error cell on any sheet."""
    return _OLD_ERROR.search(content) is not None


def _sheet_xml(content: bytes, name: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {member.replace("\\", "/").lower(): member for member in archive.namelist()}
        book = ElementTree.fromstring(archive.read(members["xl/workbook.xml"]))
        links = ElementTree.fromstring(archive.read(members["xl/_rels/workbook.xml.rels"]))
        sheet = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == name)
        key = next(value for field, value in sheet.items() if field.endswith("}id"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        return archive.read(members["xl/" + target.lower().lstrip("/").removeprefix("xl/")])


def _column_number(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - 64, letters.upper(), 0)


def _place(cell: re.Match[bytes]) -> tuple[int, int]:
    return int(cell[2]) - 1, _column_number(cell[1]) - 1
