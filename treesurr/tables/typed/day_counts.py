"""Dates in SAS, SPSS and Stata, which store a count since an epoch and a display format."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from treesurr.errors import caution

DAY, SECOND, MILLISECOND = 86_400_000_000, 1_000_000, 1_000  # in microseconds
SAS_EPOCH = np.datetime64("1960-01-01", "us")
_SPSS_EPOCH = np.datetime64("1582-10-14", "us")
_FIRST, _END = np.datetime64("0001-01-01", "us"), np.datetime64("10000-01-01", "us")


@dataclass(frozen=True)
class Clock:
    """Numbers whose display format matches `formats` count `tick` microseconds from `epoch`."""

    formats: str
    epoch: np.datetime64
    tick: int


# Times of day, durations and Stata's weeks, months and leap-second times stay numbers.
SAS_CLOCKS = (
    Clock(
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA|(WEEK|WORD)DAT[EX]|MONYY)[\d.]*",
        SAS_EPOCH,
        DAY,
    ),
    Clock(r"(DATETIME|DATEAMPM|(E|B|IS)8601DT)[\d.]*", SAS_EPOCH, SECOND),
)
SPSS_CLOCKS = (Clock(r"([AEJS]?DATE|DATETIME|YMDHMS)[\d.]*", _SPSS_EPOCH, SECOND),)
STATA_CLOCKS = (
    Clock(r"%-?t?d.*", SAS_EPOCH, DAY),
    Clock(r"%-?tc(?![Hh][Hh][:.MSs_ampAP]*$).*", SAS_EPOCH, MILLISECOND),
)
SAS_DATE, SAS_DATETIME = "DATE9.", "DATETIME20."
# The formats of SPSS and Stata that say more than that a column holds numbers or dates.
_IN_SAS = {r"(DATETIME|YMDHMS)[\d.]*|%-?tc(?![Hh][Hh]).*": SAS_DATETIME, r"TIME[\d.]*": "TIME8."}


def clock_of(display: str, clocks: tuple[Clock, ...]) -> Clock | None:
    """The clock that a display format implies, if any."""
    display = display if display.startswith("%") else display.upper()
    return next((clock for clock in clocks if re.fullmatch(clock.formats, display)), None)


def sas_format(display: str, clocks: tuple[Clock, ...]) -> str:
    """A display format of the program with these clocks, as one of SAS; "" if it needs none."""
    if clocks is SAS_CLOCKS:
        return display
    return next((sas for formats, sas in _IN_SAS.items() if re.fullmatch(formats, display)), "")


def with_dates(
    numbers: pd.Series, display: str, clocks: tuple[Clock, ...], name: str, path: Path
) -> pd.Series:
    """The numbers as dates, if their display format says so and all fall in the years 1 to 9999."""
    if (clock := clock_of(display, clocks)) is None:
        return numbers
    counts = numbers.to_numpy(dtype=float, na_value=np.nan)
    low, high = ((end - clock.epoch).astype(np.int64) / clock.tick for end in (_FIRST, _END))
    if ((counts < low) | (counts >= high)).any():
        caution("dates-read-as-numbers", file=path, column=name)
        return numbers
    # Whole ticks are multiplied as integers: a float does not hold centuries in microseconds.
    fraction, whole = np.modf(np.nan_to_num(counts))
    elapsed = whole.astype(np.int64) * clock.tick + np.rint(fraction * clock.tick).astype(np.int64)
    return pd.Series(clock.epoch + elapsed.astype("timedelta64[us]")).mask(np.isnan(counts))
