"""Turn clock times and date-times into seconds."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxal.logs.numbers import is_missing, matches, to_floats
from jaxal.logs.spelling import DATE_TIME
from jaxal.logs.table import TimeColumn

_HOUR = 3600.0
_DAY = 24 * _HOUR
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class ClockReader:
    """Reads a column block by block. Only the whole shows what 01/02/2024 means."""

    def __init__(self) -> None:
        self._day_first: list[NDArray[np.float64]] = []
        self._month_first: list[NDArray[np.float64]] = []
        self._wraps_after: float | None = None

    def add(self, cells: pa.Array) -> NDArray[np.bool_]:
        """Take a block of cells, and say which of them are not times."""
        parts = pc.extract_regex(cells, DATE_TIME)
        first, third, hour, minute, seconds, zone_hour, zone_minute = (
            _digits(pc.struct_field(parts, name))
            for name in ("first", "third", "hour", "minute", "seconds", "zone_hour", "zone_minute")
        )
        second = _month_or_day(pc.struct_field(parts, "second"))
        decimals = pc.struct_field(parts, "fraction").fill_null("")
        fraction = _digits(decimals) / 10.0 ** pc.binary_length(decimals).to_numpy().clip(max=300)
        half = pc.struct_field(parts, "half").fill_null("")
        hour = np.where(matches(half, "."), hour % 12 + 12 * matches(half, "^[Pp]"), hour)

        # Excel writes minutes and seconds as 59:58.5.
        no_hours = np.isnan(seconds) & ~np.isnan(fraction)
        clock = np.nan_to_num(hour * _HOUR + minute * 60) / np.where(no_hours, 60, 1)
        clock += np.nan_to_num(seconds) + np.nan_to_num(fraction)
        clock -= np.nan_to_num(zone_hour) * _HOUR
        clock -= np.copysign(np.nan_to_num(zone_minute) * 60, zone_hour)

        dated = ~np.isnan(first)
        undated = np.where(np.isnan(hour), np.nan, 0.0)
        if (~dated & ~np.isnan(hour)).any():
            self._wraps_after = _HOUR if no_hours.any() else _DAY
        year_first = first > 31
        for readings, month, day in (
            (self._day_first, second, first),
            (self._month_first, first, second),
        ):
            midnight = _midnight(
                np.where(year_first, first, third),
                np.where(year_first, second, month),
                np.where(year_first, third, day),
            )
            readings.append(np.where(dated, midnight, undated) + clock)
        return np.isnan(self._day_first[-1]) & np.isnan(self._month_first[-1]) & ~is_missing(cells)

    def column(self, name: str) -> TimeColumn:
        readings = (np.concatenate(self._day_first), np.concatenate(self._month_first))
        return TimeColumn(name, min(readings, key=_implausibility), self._wraps_after)


def _implausibility(times: NDArray[np.float64]) -> tuple[int, float]:
    """With day and month swapped, some dates are impossible, or a night lasts a month."""
    known = times[~np.isnan(times)]
    return -len(known), float(np.abs(np.diff(known)).sum())


def _digits(cells: pa.Array) -> NDArray[np.float64]:
    return to_floats(pc.if_else(pc.equal(cells, ""), None, pc.ascii_ltrim(cells, "+")))


def _month_or_day(cells: pa.Array) -> NDArray[np.float64]:
    by_name = to_floats(pc.index_in(pc.ascii_lower(cells), pa.array(_MONTHS))) + 1
    return np.fmin(by_name, to_floats(pc.if_else(pc.ascii_is_decimal(cells), cells, None)))


def _midnight(
    year: NDArray[np.float64], month: NDArray[np.float64], day: NDArray[np.float64]
) -> NDArray[np.float64]:
    possible = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    year = np.where(year < 100, year + 2000, year)
    months = np.where(possible, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    days = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) + day - 1
    return np.where(possible, days * _DAY, np.nan)
