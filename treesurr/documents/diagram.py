"""The picture of an endpoint, for a file or a notebook."""

from dataclasses import dataclass, field
from pathlib import Path

from treesurr.documents.dot import dot_source
from treesurr.documents.layout import lay_out
from treesurr.documents.typeset import svg_to_pdf, svg_to_png
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.text import heading
from treesurr.errors import TreesurrError
from treesurr.files import PathLike, write_file


@dataclass(frozen=True)
class Diagram:
    """A drawn endpoint, as Graphviz source and as SVG. A notebook shows it inline."""

    title: str
    dot: str = field(repr=False)
    svg: str = field(repr=False)

    def save(self, path: PathLike, *, font: PathLike | None = None) -> None:
        """Write the picture, whole or not at all, in the format that the suffix names."""
        match Path(path).suffix.lower():
            case ".svg":
                write_file(path, self.svg)
            case ".dot":
                write_file(path, self.dot)
            case ".pdf":
                write_file(path, svg_to_pdf(self.svg, title=self.title, font=font))
            case ".png":
                write_file(path, svg_to_png(self.svg, title=self.title, font=font))
            case _:
                raise TreesurrError(
                    f'Cannot tell the format of "{path}". End the name in .svg, .pdf, .png or .dot.'
                )

    def _repr_svg_(self) -> str:
        return self.svg


def render(
    endpoint: Endpoint,
    path: PathLike | None = None,
    *,
    direction: str | None = None,
    caption: bool = True,
    font: PathLike | None = None,
) -> Diagram:
    """Draw an endpoint.

    Parameters
    ----------
    endpoint : Endpoint
        A learner's `endpoint_`, or the result of `load_endpoint`.
    path : path, optional
        A .svg, .pdf, .png or .dot file to write.
    direction : {"top-down", "left-to-right"}, optional
        By default top-down for up to 8 leaves, and left-to-right for more.
    caption : bool
        Whether to include the title, the notes and the fingerprint.
    font : path, optional
        A font file or folder, for characters that the built-in fonts lack in PDF and PNG.
    """
    if not isinstance(endpoint, Endpoint):
        raise TreesurrError(
            f"render needs an endpoint; got {type(endpoint).__name__}. "
            "Pass a fitted learner's endpoint_, or load_endpoint(path)."
        )
    dot = dot_source(endpoint, direction=direction, caption=caption)
    diagram = Diagram(heading(endpoint.description), dot, lay_out(dot))
    if path is not None:
        diagram.save(path, font=font)
    return diagram
