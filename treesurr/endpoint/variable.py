"""A column that a rule reads, and the base of every part of the endpoint file."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator


class Frozen(BaseModel):
    """A part of the endpoint file: unchangeable, finite, and without unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Variable(Frozen):
    """A column that the rule reads, and how its cells become numbers.

    "number" is read as it is, "yes-no" as 1 and 0, "ordinal" as the position in `levels` from 0.
    A number with `cut_at` is a time that is blank if its event never happened: a blank, like any
    later time, is read as that landmark.
    """

    name: str
    kind: Literal["number", "yes-no", "ordinal"] = "number"
    levels: tuple[str, ...] = ()
    cut_at: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _only_ordinals_have_levels(self) -> Self:
        if (self.kind == "ordinal") != bool(self.levels):
            raise ValueError("an ordinal variable, and no other, lists its levels")
        if self.cut_at is not None and self.kind != "number":
            raise ValueError("only a number can be cut at a landmark")
        return self
