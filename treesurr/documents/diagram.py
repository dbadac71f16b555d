"""The picture of an endpoint, for a file or a notebook."""

from treesurr.documents.dot import dot_source
from treesurr.documents.layout import lay_out
from treesurr.documents.picture import Picture
from treesurr.documents.sheet import scoring_sheet
from treesurr.endpoint.endpoint import Endpoint, check_endpoint
from treesurr.endpoint.record_text import heading
from treesurr.files import PathLike


def render(
    endpoint: Endpoint,
    path: PathLike | None = None,
    *,
    direction: str | None = None,
    caption: bool = True,
    font: PathLike | None = None,
    sheet: bool = False,
) -> Picture:
    """Draw an endpoint.

    Parameters
    ----------
    endpoint : Endpoint
        A learner's `endpoint_`, or the result of `load_endpoint`.
    path : path, optional
        A .svg, .pdf, .png or .dot file to write.
    direction : {"top-down", "left-to-right"}, optional
        By default top-down for up to 8 leaves, and left-to-right for more. Only a tree turns.
    caption : bool
        Whether to include the title, the notes and the fingerprint.
    font : path, optional
        A font file or folder, for characters that the built-in fonts lack in PDF and PNG.
    sheet : bool
        Instead of the diagram, a point table's scoring sheet, to print and fill in by hand. Its
        `path` ends in .pdf.
    """
    check_endpoint(endpoint)
    if sheet:
        picture: Picture = scoring_sheet(endpoint, font)
    else:
        dot = dot_source(endpoint, direction=direction, caption=caption)
        picture = Picture(heading(endpoint.description), lay_out(dot), dot)
    if path is not None:
        picture.save(path, font=font)
    return picture
