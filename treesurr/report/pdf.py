"""The document as PDF. The template gets it as JSON, so no text can be read as markup."""

import json
from dataclasses import fields, is_dataclass
from datetime import datetime
from typing import Any

from treesurr.files import PathLike
from treesurr.report.blocks import MARGIN, Document, Figure
from treesurr.report.text import harmless
from treesurr.report.typeset import check_covered, compile_template, fonts_with, svg_size

REMEDY = "or change the text"


def pdf_bytes(document: Document, font: PathLike | None) -> bytes:
    """A searchable PDF 1.7 file. PDF/A would demand a date, which a dossier may lack."""
    content = json.dumps(_plain(document) | {"margin": MARGIN}, ensure_ascii=False)
    with fonts_with(font) as fonts:
        check_covered(content, fonts, REMEDY)
        return compile_template("dossier.typ", {"document": content}, fonts, pdf_standards="1.7")


def _plain(value: Any) -> Any:
    """JSON's types, with each part of the model tagged by its class."""
    if is_dataclass(value):
        content = {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
        if isinstance(value, Figure):
            content |= {"svg": value.svg, "width": svg_size(value.svg)[0]}
        return content | {"type": type(value).__name__}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, datetime):
        return value.date().isoformat()
    return harmless(value) if isinstance(value, str) else value
