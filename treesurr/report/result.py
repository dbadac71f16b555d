"""What every result has in common: it lists its blocks, and they decide how it is shown."""

from abc import ABC, abstractmethod

from treesurr.report.blocks import Block
from treesurr.report.html import html_of
from treesurr.report.text import text_of


class Report(ABC):
    """A result. Printing gives its `blocks` as text, and a notebook shows them as HTML."""

    @abstractmethod
    def blocks(self) -> list[Block]:
        """The report as data: headings, paragraphs, tables, figures and findings."""

    def __str__(self) -> str:
        return text_of(self.blocks())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return html_of(self.blocks())
