"""A drawing that can be saved in several formats, or shown in a notebook."""

from dataclasses import dataclass, field
from pathlib import Path

from treesurr.documents.typeset import svg_to_pdf, svg_to_png
from treesurr.errors import TreesurrError
from treesurr.files import PathLike, write_file


@dataclass(frozen=True)
class Picture:
    """A drawing as SVG and, for a diagram, as Graphviz source. A notebook shows it inline."""

    title: str
    svg: str = field(repr=False)
    dot: str | None = field(default=None, repr=False)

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
            case _:
                endings = ".svg, .pdf, .png or .dot" if self.dot else ".svg, .pdf or .png"
                raise TreesurrError(
                    f'Cannot tell the format of "{path}". End the name in {endings}.'
                )

    def _repr_svg_(self) -> str:
        return self.svg
