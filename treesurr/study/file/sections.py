"""What the tables of a study file have in common, and the one that says how to read a file."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Names = Annotated[list[str], BeforeValidator(_as_list)]
Values = Annotated[list[str | bool | int | float], BeforeValidator(_as_list)]


class Section(BaseModel):
    """A table of the study file. It takes no unknown key, and no text for a number."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)


class ReadingSection(Section):
    """The options of `read_table`."""

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | list[int] | None = None
    missing: dict[str, Values] | Values = Field(default_factory=list)
    text: Names = Field(default_factory=list)
    limits: str | None = None

    def for_other_files(self) -> "ReadingSection":
        """Without what speaks of one table's sheet, rows or identifiers."""
        return self.model_copy(update={"sheet": None, "header_row": None, "text": []})
