"""A column that a rule reads, and the base of every part of the endpoint file."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, model_validator


class Frozen(BaseModel):
    """A part of the endpoint file: unchangeable, finite, and without unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Variable(Frozen):
    """A column that the rule reads, and how its cells become numbers.

    "number" is read as it is, "yes-no" as 1 and 0, "ordinal" as the position in `levels` from 0.
    """

    name: str
    kind: Literal["number", "yes-no", "ordinal"] = "number"
    levels: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _only_ordinals_have_levels(self) -> Self:
        if (self.kind == "ordinal") != bool(self.levels):
            raise ValueError("an ordinal variable, and no other, lists its levels")
        return self
