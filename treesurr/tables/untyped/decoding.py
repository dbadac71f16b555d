"""A text file's bytes become text. A file that is not text is refused, with its likely format."""

import codecs
import re
from pathlib import Path

from treesurr.errors import TreesurrError, caution
from treesurr.tables.options import option

# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SAVE = "Save the table as CSV"
_SIGNATURES = {
    rb"PK\x03\x04": "an Excel workbook or a zip archive. Name it .xlsx, or unpack it",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Name it .xls",
    rb"HEADER RECORD\*{7}": "a SAS transport file. Name it .xpt",
    rb"\0{12}\xc2\xea\x81\x60": "a SAS data set. Name it .sas7bdat",
    rb"\$FL[23]": "an SPSS file. Name it .sav",
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0": "a Stata file. Name it .dta",
    rb"PAR1\x15": "a Parquet file. Name it .parquet",
    rb'\s*\{\s*"\w+"\s*:': "a JSON file. If it is Dataset-JSON, name it .json or .ndjson",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": f"a web page or an XML file. {_SAVE}",
    rb"%PDF-": f"a PDF document. {_SAVE}",
    rb"RD[XA][23]\n|X\n\0\0": "an R data file. Name it .rds or .RData",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "a compressed archive. Unpack it",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


def decoded(path: Path, content: bytes, encoding: str | None) -> str:
    """The text by the stated encoding, or else by its mark, as UTF-8, or as Windows-1252."""
    for signature, advice in _SIGNATURES.items():
        if re.match(signature, content[:200]):
            raise TreesurrError(f'"{path}" is not delimited text: it looks like {advice}.')
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    known = marked or encoding
    chosen = known or _guess(content)
    text = _decode(path, content, chosen).lstrip("\ufeff").removesuffix("\x1a")
    if "\0" in text or len(_CONTROL.findall(text, 0, 1000)) > 10:
        line = text.count("\n", 0, max(0, text.find("\0"))) + 1
        raise TreesurrError(
            f'"{path}" is not text: it has a zero byte or other binary data from line {line}. '
            "Copy it again, give it the suffix of its format, or "
            f"name its encoding with {option('encoding')}."
        )
    if not known and chosen != "utf-8":
        word = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)
        caution(
            "encoding-guessed",
            file=path.name,
            encoding=chosen,
            has_example=bool(word),
            example=word[0] if word else "",
        )
    return text


def _guess(content: bytes) -> str:
    even, odd = content[0:2000:2], content[1:2000:2]
    if 2 * odd.count(0) > len(odd) and 10 * even.count(0) < len(even):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and 10 * odd.count(0) < len(odd):
        return "utf-16-be"
    try:
        if not content.isascii():
            content.decode()
    except UnicodeDecodeError:
        # UTF-8 with a stray byte is refused as UTF-8: as cp1252, every accent would be garbled.
        text = content.decode(errors="replace")
        wrong = text.count("\ufffd")
        accents = len(text) - len(text.encode("ascii", errors="ignore")) - wrong
        return "utf-8" if accents >= wrong else "cp1252"
    return "utf-8"


def _decode(path: Path, content: bytes, encoding: str) -> str:
    try:
        text = content.decode(encoding)
        if not text.isascii():
            text.encode()  # Some codecs let through half a character, which cannot be written.
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise TreesurrError(
            f'"{path}" cannot be read as {encoding} text at line {line}. Save it as UTF-8, or '
            f"name its encoding with {option('encoding')}."
        ) from error
    return text
