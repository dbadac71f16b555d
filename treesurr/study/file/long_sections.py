"""The sections of a study file that pick columns out of long tables: [visits] and [adam]."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from treesurr.study.file.sections import Names, Section, Values
from treesurr.tables.words import normalized

Conditions = dict[str, str | int | float]


class Occasion(Section):
    """When a value was taken: at a `visit`, or in a `window` and nearest to its `target`."""

    visit: Values | None = None
    window: list[float] | None = None
    target: float | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.visit == []:
            raise ValueError("needs at least one visit")
        if self.window is None:
            if self.target is not None:
                raise ValueError("has a target, which needs a window such as [150, 365]")
        elif self.visit is not None:
            raise ValueError("takes a visit or a window, not both")
        elif len(self.window) != 2 or not self.window[0] <= self.window[1]:
            raise ValueError("needs a window of two numbers, the lower first, such as [150, 365]")
        elif self.target is not None and not self.window[0] <= self.target <= self.window[1]:
            raise ValueError("needs a target inside its window")
        return self


def _as_occasion(value: Any) -> Any:
    return value if value is None or isinstance(value, dict | Occasion) else {"visit": value}


class VisitColumn(Occasion):
    """One measurement in a table of visits, or its change from the occasion `minus` if given."""

    column: str
    where: Conditions = Field(default_factory=dict)
    minus: Annotated[Occasion | None, BeforeValidator(_as_occasion)] = None


class VisitsSection(Section):
    """How `data`, which has a row for each visit, becomes a table with a row a subject."""

    subject: str
    visit: str
    columns: dict[str, VisitColumn] = Field(default_factory=dict)

    def is_visit(self, name: str) -> bool:
        """Whether this is the column of visits, which the table with a row a subject lacks."""
        return normalized(name) == normalized(self.visit)


class AdamColumn(Section):
    """One measurement in a BDS table. What it does not say, [adam] does."""

    parameter: str
    visit: str | int | float | None = None
    where: Conditions = Field(default_factory=dict)
    file: str | None = None
    value: str | None = None
    flags: Names | None = None
    derived: Names | None = None
    carried_forward: bool | None = None


class AdamSection(Section):
    """How to join BDS tables to ADSL, which is `data`."""

    population: Names = Field(default_factory=list)
    file: str | None = None
    value: str = "AVAL"
    flags: Names = Field(default_factory=list)
    derived: Names = Field(default_factory=list)
    carried_forward: bool = False
    columns: dict[str, AdamColumn] = Field(default_factory=dict)
