"""Pictures and PDF documents through Typst, whose own fonts give every machine one result."""

import io
import json
import os
import re
import shutil
import struct
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, is_dataclass
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import typst

from treesurr.errors import TreesurrError, listing
from treesurr.files import PathLike, as_path, failing_to, write_file
from treesurr.report.blocks import (
    MARGIN,
    PAPERS,
    TEXT_WIDTH,
    Callout,
    Document,
    Figure,
    Paragraph,
    Table,
    run_together,
)
from treesurr.report.text import harmless

# --------------------------------------------------------------------------------------------------
# SVG to PDF, PNG and TIFF through Typst, whose own fonts give every machine one result.
# --------------------------------------------------------------------------------------------------

# Journals ask for 300 pixels an inch, and for 600 where there is text.
_PNG_PPI, _TIFF_PPI = 300, 600
_PNG_HEADER_BYTES = 33
_MOST_PIXELS = 50e6
_POINTS_PER_INCH = 72
_USE_SVG = "change the label, or write SVG, which uses the reader's fonts"


def svg_to_pdf(svg: str, *, title: str, font: PathLike | None = None) -> bytes:
    """A one-page PDF/A file with searchable text."""
    return _picture(svg, title, font, pdf_standards="a-2b")


def svg_to_png(svg: str, *, title: str, font: PathLike | None = None, ppi: int = _PNG_PPI) -> bytes:
    """A PNG at `ppi` pixels an inch, or fewer if a huge tree would not fit in memory."""
    resolution = min(ppi, _most_ppi(svg))
    png = _picture(svg, title, font, format="png", ppi=resolution)
    # Typst does not record the resolution, without which a pasted picture has the wrong size.
    per_metre = round(resolution / 0.0254)
    chunk = struct.pack(">4sIIB", b"pHYs", per_metre, per_metre, 1)
    recorded = struct.pack(">I13sI", len(chunk) - 4, chunk, zlib.crc32(chunk))
    return png[:_PNG_HEADER_BYTES] + recorded + png[_PNG_HEADER_BYTES:]


def svg_to_tiff(svg: str, *, title: str, font: PathLike | None = None) -> bytes:
    """An RGB TIFF with LZW compression, at 600 pixels an inch, or for a huge tree at least 300."""
    from PIL import Image

    if (ppi := min(_TIFF_PPI, int(_most_ppi(svg)))) < _PNG_PPI:
        raise TreesurrError(
            f"The picture is too large for a TIFF of {_PNG_PPI} pixels an inch. Write PDF or SVG."
        )
    pixels = Image.open(io.BytesIO(svg_to_png(svg, title=title, font=font, ppi=ppi)))
    tiff = io.BytesIO()
    pixels.convert("RGB").save(tiff, "TIFF", compression="tiff_lzw", dpi=(ppi, ppi))
    return tiff.getvalue()


def _most_ppi(svg: str) -> float:
    width, height = svg_size(svg)
    return float(_POINTS_PER_INCH * (_MOST_PIXELS / (width * height)) ** 0.5)


def svg_size(svg: str) -> tuple[float, float]:
    """A drawing's width and height in points."""
    width, height = map(float, re.findall(r'(?:width|height)="([\d.]+)pt"', svg)[:2])
    return width, height


def document_date() -> datetime:
    """SOURCE_DATE_EPOCH if it is set, or else the start of 1970: never the clock."""
    seconds = os.environ.get("SOURCE_DATE_EPOCH") or "0"
    try:
        return datetime.fromtimestamp(int(seconds), UTC)
    except (ValueError, OverflowError, OSError):
        raise TreesurrError(
            f"SOURCE_DATE_EPOCH must be a whole number of seconds since 1970; got {seconds!r}."
        ) from None


@contextmanager
def fonts_with(font: PathLike | None) -> Iterator[typst.Fonts]:
    """Typst's own fonts, and those in the user's file or folder."""
    if font is None:
        yield typst.Fonts(include_system_fonts=False)
        return
    # Typst searches only folders, and reads a font when first used: a copy must last the block.
    with TemporaryDirectory() as scratch:
        with failing_to("read the font", font):
            path = as_path(font)
            folder = path if path.is_dir() else Path(shutil.copy(path, scratch)).parent
        fonts = typst.Fonts(include_system_fonts=False, font_paths=[folder])
        if not any(face.path for face in fonts.fonts()):
            raise TreesurrError(
                f'"{font}" holds no font. Name a .ttf, .otf or .ttc file, or a folder of them.'
            )
        yield fonts


def check_covered(text: str, fonts: typst.Fonts, remedy: str = _USE_SVG) -> None:
    """Refuse a character that no font has, where Typst would silently draw a box."""
    unusual = sorted(character for character in set(text) if not character.isascii())
    if _covers(fonts, " ".join(unusual)):
        return
    missing = [_named(character) for character in unusual if not _covers(fonts, character)]
    raise TreesurrError(
        f"No font covers {listing(missing, most=4)}. Give a font file or folder that does with "
        f"--font (font= in Python), {remedy}."
    )


def _picture(svg: str, title: str, font: PathLike | None, **options: Any) -> bytes:
    with fonts_with(font) as fonts:
        check_covered(svg, fonts)
        return compile_template("picture.typ", {"svg": svg, "title": title}, fonts, **options)


def _covers(fonts: typst.Fonts, characters: str) -> bool:
    try:
        compile_template("characters.typ", {"characters": characters}, fonts, pdf_standards="a-2b")
    except _TypesettingError:
        return False
    return True


def _named(character: str) -> str:
    return f'"{character}" (U+{ord(character):04X} {unicodedata.name(character, "unnamed")})'


class _TypesettingError(TreesurrError):
    """Typst refused its input."""


def compile_template(
    template: str, inputs: dict[str, str], fonts: typst.Fonts, **options: Any
) -> bytes:
    """Run a file of templates/ through Typst. `inputs` reach it as strings, never as markup."""
    source = (files(__package__) / "templates" / template).read_bytes()
    try:
        return typst.compile(
            source, font_paths=fonts, sys_inputs=inputs, timestamp=document_date(), **options
        )
    except typst.TypstError as error:
        raise _TypesettingError(
            f"Cannot typeset the text: {error.message}. Look for an unusual character in a label."
        ) from error


# --------------------------------------------------------------------------------------------------
# A document as PDF. The template gets it as JSON, so no text can be read as markup.
# --------------------------------------------------------------------------------------------------

REMEDY = "or change the text"


def pdf_bytes(document: Document, font: PathLike | None) -> bytes:
    """A searchable PDF 1.7 file. PDF/A would demand a date, which a document may lack."""
    page = {"size": PAPERS[document.paper], "width": TEXT_WIDTH, "margin": MARGIN}
    content = json.dumps(_plain(document) | page, ensure_ascii=False)
    with fonts_with(font) as fonts:
        check_covered(content, fonts, REMEDY)
        return compile_template("document.typ", {"document": content}, fonts, pdf_standards="1.7")


def _plain(value: Any) -> Any:
    """JSON's types, with each part of the model tagged by its class."""
    if is_dataclass(value):
        content = {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
        if isinstance(value, Paragraph | Callout):
            content["text"] = harmless(run_together(value.text))
        elif isinstance(value, Table):
            content["note"] = harmless(run_together(value.note))
        elif isinstance(value, Figure):
            content |= {"svg": value.svg, "width": svg_size(value.svg)[0]}
        return content | {"type": type(value).__name__}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, datetime):
        return value.date().isoformat()
    return harmless(value) if isinstance(value, str) else value


# --------------------------------------------------------------------------------------------------
# A drawing that can be saved in several formats, or shown in a notebook.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Picture:
    """A drawing as SVG, which a notebook shows. A diagram has its `caption` and Graphviz source."""

    title: str
    svg: str = field(repr=False)
    dot: str | None = field(default=None, repr=False)
    caption: str | None = field(default=None, repr=False, kw_only=True)

    def save(self, path: PathLike, *, font: PathLike | None = None) -> None:
        """Write the picture, whole or not at all, in the format that the suffix names."""
        match Path(path).suffix.lower():
            case ".svg":
                write_file(path, self.svg)
            case ".dot" if self.dot is not None:
                write_file(path, self.dot)
            case ".pdf":
                write_file(path, svg_to_pdf(self.svg, title=self.title, font=font))
            case ".png":
                write_file(path, svg_to_png(self.svg, title=self.title, font=font))
            case ".tif" | ".tiff":
                write_file(path, svg_to_tiff(self.svg, title=self.title, font=font))
            case ".txt" if self.caption is not None:
                write_file(path, f"{self.caption}\n")
            case _:
                endings = ".svg, .pdf, .png or .tiff"
                endings += ", in .dot for Graphviz, or in .txt for the caption" if self.dot else ""
                raise TreesurrError(
                    f'Cannot tell the format of "{path}". End the name in {endings}.'
                )

    def _repr_svg_(self) -> str:
        return self.svg
