"""Numbers, intervals and p-values as text."""

import math
from dataclasses import dataclass
from decimal import Decimal

# Far below any measurement. The zeros of a still smaller number would not fit on a line.
_LEAST_WRITTEN_OUT = 1e-30


def number(value: float) -> str:
    """For programs, the shortest text that reads back as exactly `value`: 7.5, 12, 5e-08."""
    if value == 0:
        return "0"
    if 1e-7 <= abs(value) < 1e16:
        return _written_out(value)
    return repr(float(value))


def as_recorded(value: float) -> float:
    """To eight digits. The last ones differ between processors, and a stored record should not."""
    return float(f"{value:.8g}")


def plain(value: float, digits: int | None = None) -> str:
    """For people, a number with no exponent: 0.00000005. Exact, or to `digits` significant ones."""
    if digits is not None:
        value = float(f"{value:.{digits}g}")
    if _LEAST_WRITTEN_OUT <= abs(value) < 1:
        return _written_out(value)
    return number(value)


def _written_out(value: float) -> str:
    return f"{Decimal(repr(float(value))):f}".removesuffix(".0")


def p_figure(p_value: float) -> str:
    """A p-value in a table: "0.0312" or "< 0.0001"."""
    return "< 0.0001" if p_value < 1e-4 else plain(p_value, 3)


def p_text(p_value: float) -> str:
    """A p-value in a sentence: "p = 0.0312" or "p < 0.0001"."""
    figure = p_figure(p_value)
    return f"p {figure}" if figure.startswith("<") else f"p = {figure}"


@dataclass(frozen=True)
class Interval:
    """An estimate with the limits of its interval. `effect` and `ci` are the same numbers."""

    value: float
    low: float
    high: float

    @property
    def effect(self) -> float:
        """The estimate."""
        return self.value

    @property
    def ci(self) -> tuple[float, float]:
        """The two limits."""
        return self.low, self.high

    @property
    def excludes_zero(self) -> bool:
        """Whether the data settle the sign."""
        return self.low > 0 or self.high < 0

    @property
    def decimals(self) -> int:
        """The number of decimal places that the interval's width warrants."""
        width = self.high - self.low
        width = width if 0 < width < math.inf else abs(self.value)
        return max(0, 1 - math.floor(math.log10(width))) if 0 < width < math.inf else 0

    def shown(self, figure: float) -> str:
        """A number, to that precision."""
        return f"{round(figure, self.decimals) + 0.0:,.{min(self.decimals, 30)}f}"

    def text(self, kind: str = "", digits: int | None = None) -> str:
        """As in "0.27 (95% CI 0.09 to 0.45)" for the `kind` "95% CI". A trial's own results are
        given to a fixed number of significant `digits`."""
        ends = (self.value, self.low, self.high)
        value, low, high = (plain(each, digits) if digits else self.shown(each) for each in ends)
        return f"{value} ({f'{kind} {low}'.lstrip()} to {high})"

    def __str__(self) -> str:
        return self.text()

    @property
    def in_percent(self) -> str:
        """A share, as in "67% (41% to 93%)"."""
        return f"{self.value:z.0%} ({self.low:z.0%} to {self.high:z.0%})"
