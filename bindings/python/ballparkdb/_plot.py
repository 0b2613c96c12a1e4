"""Draws a result with matplotlib, which is imported only when a plot is asked for.

A key that is a time or a number gives a line in a band, and any other key gives bars with error
bars. The key that is not on the horizontal axis divides the rows into series.
"""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

from ._errors import ProgrammingError
from ._estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._result import Column

_NUMBERS = ("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "HUGEINT", "FLOAT", "DOUBLE", "DECIMAL")
_TIMES = ("DATE", "TIMESTAMP")
# A longer line has no markers, because they would hide it.
_MOST_MARKED_POINTS = 60
_MOST_CATEGORY_LABELS = 40
# The labels of categories are slanted if they have more characters than this in all.
_MOST_LEVEL_CHARACTERS = 50
# A longer legend would cover the plot.
_MOST_NAMED_SERIES = 20
# The bars of one category together take this share of the distance to the next.
_BARS_WIDTH = 0.8


class _Point(NamedTuple):
    """A row to draw. An unknown value is NaN, and an end without a bound is infinite."""

    key: Any
    value: float
    low: float
    high: float


def _is_one_of(column: Column, types: tuple[str, ...]) -> bool:
    return column.type.startswith(types) and not column.type.endswith("]")


def _place(columns: Sequence[Column], name: str) -> int:
    names = [column.name for column in columns]
    if name not in names:
        raise ProgrammingError(f"there is no column {name!r} to plot; the result has {names}")
    return names.index(name)


def _choose(columns: Sequence[Column], x: str | None, y: str | None) -> tuple[int, int, list[int]]:
    """The places of the horizontal column, the vertical one, and the keys that name a series."""
    places = range(len(columns))
    across = None if x is None else _place(columns, x)
    numbers = [at for at in places if at != across and _is_one_of(columns[at], _NUMBERS)]
    estimated = [at for at in numbers if columns[at].is_estimated]
    if y is None and not numbers:
        raise ProgrammingError("the result has no column of numbers to plot")
    up = _place(columns, y) if y is not None else (estimated or numbers[-1:])[0]
    if not _is_one_of(columns[up], _NUMBERS):
        raise ProgrammingError(f"cannot plot {y!r}, which is {columns[up].type}; y needs numbers")
    keys = [at for at in places if at != up and not columns[at].is_estimated]
    if across is None:
        if not keys:
            raise ProgrammingError("the result has no key to plot by; add a GROUP BY, or pass x")
        across = next((at for at in keys if _is_one_of(columns[at], _TIMES)), keys[0])
    # Nothing marks the aggregates of an exact result, so its other numbers are taken to be such.
    others = [at for at in keys if at != across and (estimated or at not in numbers)]
    return across, up, others


def _value(cell: Any) -> Any:
    return cell.value if isinstance(cell, Estimate) else cell


def _point(key: Any, cell: Any) -> _Point:
    value = math.nan if cell is None else float(cell)
    if not math.isfinite(value):
        return _Point(key, math.nan, math.nan, math.nan)
    if not isinstance(cell, Estimate):
        return _Point(key, value, value, value)
    low = -math.inf if cell.low is None else float(cell.low)
    high = math.inf if cell.high is None else float(cell.high)
    return _Point(key, value, low, high)


def _label(value: Any) -> str:
    text = "NULL" if value is None else str(value)
    return "".join(one if one.isprintable() else repr(one)[1:-1] for one in text)


def _has_place(key: Any) -> bool:
    """NULL and NaN have no place on an axis. Nor has an infinite date, which arrives as text."""
    return math.isfinite(key) if isinstance(key, int | float | Decimal) else isinstance(key, date)


def _closed(series: dict[str, list[_Point]]) -> tuple[dict[str, list[_Point]], list[float | None]]:
    """Moves each end without a bound beyond all the others, and returns the axis's limits there."""
    points = [point for points in series.values() for point in points]
    finite = [number for point in points for number in point[1:] if math.isfinite(number)] or [0.0]
    margin = (max(finite) - min(finite) or abs(finite[0]) or 1.0) / 4
    bottom = min(finite) - margin
    top = max(finite) + margin
    closed = {
        name: [one._replace(low=max(one.low, bottom), high=min(one.high, top)) for one in points]
        for name, points in series.items()
    }
    return closed, [
        bottom if any(point.low == -math.inf for point in points) else None,
        top if any(point.high == math.inf for point in points) else None,
    ]


def _errors(points: Sequence[_Point]) -> list[list[float]]:
    below = [max(point.value - point.low, 0.0) for point in points]
    return [below, [max(point.high - point.value, 0.0) for point in points]]


def _line(axes: Any, points: list[_Point]) -> Any:
    points = sorted(points, key=lambda point: point.key)
    keys = [float(one.key) if isinstance(one.key, Decimal) else one.key for one in points]
    values = [point.value for point in points]
    # A value with no neighbour has no line or band, so it needs a marker and an error bar.
    known = [False, *(not math.isnan(value) for value in values), False]
    alone = [at for at in range(len(points)) if known[at : at + 3] == [False, True, False]]
    marked = None if len(points) <= _MOST_MARKED_POINTS else alone
    (line,) = axes.plot(keys, values, marker=".", markevery=marked)
    lows = [point.low for point in points]
    highs = [point.high for point in points]
    axes.fill_between(keys, lows, highs, color=line.get_color(), alpha=0.25, linewidth=0)
    if alone:
        ends = ([column[at] for at in alone] for column in (keys, lows, highs))
        axes.vlines(*ends, color=line.get_color(), alpha=0.5)
    return line


def _bars(axes: Any, series: Sequence[list[_Point]], categories: list[str]) -> list[Any]:
    places = {category: place for place, category in enumerate(categories)}
    width = _BARS_WIDTH / max(len(series), 1)
    drawn = []
    for number, points in enumerate(series):
        offset = (number + 0.5) * width - _BARS_WIDTH / 2
        is_exact = not any(point.low < point.high for point in points)
        centres = [places[point.key] + offset for point in points]
        values = [point.value for point in points]
        drawn.append(axes.bar(centres, values, width, yerr=None if is_exact else _errors(points)))
    step = math.ceil(len(categories) / _MOST_CATEGORY_LABELS) or 1
    labels = categories[::step]
    is_crowded = sum(map(len, labels)) > _MOST_LEVEL_CHARACTERS
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(range(0, len(categories), step), labels, **slant)
    _keep_as_text(axes.get_xticklabels())
    return drawn


def _keep_as_text(texts: Iterable[Any]) -> None:
    """Stops matplotlib from typesetting what is between dollar signs, or handing it to TeX."""
    for text in texts:
        text.set_parse_math(False)
        text.set_usetex(False)


def _new_axes() -> Any:
    try:
        pyplot = importlib.import_module("matplotlib.pyplot")
    except ModuleNotFoundError as error:
        raise ImportError("plot() needs matplotlib; run: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def plot(
    columns: Sequence[Column],
    rows: Iterable[tuple[Any, ...]],
    ax: Axes | None,
    x: str | None,
    y: str | None,
) -> Axes:
    across, up, others = _choose(columns, x, y)
    is_line = _is_one_of(columns[across], _TIMES + _NUMBERS)
    rows = list(rows)
    # Columns that only accompany the key, such as a row number, do not divide a line.
    if is_line and len({_label(_value(row[across])) for row in rows}) == len(rows):
        others = []
    series: dict[str, list[_Point]] = {}
    categories: dict[str, None] = {}
    for row in rows:
        key = _value(row[across])
        if not is_line:
            key = _label(key)
            categories[key] = None
        elif not _has_place(key):
            continue
        name = ", ".join(_label(row[at]) for at in others)
        series.setdefault(name, []).append(_point(key, row[up]))
    series, (bottom, top) = _closed(series)

    axes: Axes = _new_axes() if ax is None else ax
    if is_line:
        drawn = [_line(axes, points) for points in series.values()]
    else:
        drawn = _bars(axes, list(series.values()), list(categories))
    if series and _is_one_of(columns[across], _TIMES):
        dates = importlib.import_module("matplotlib.dates")
        zone = getattr(next(iter(series.values()))[0].key, "tzinfo", None)
        locator = axes.xaxis.get_major_locator()
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    if bottom is not None or top is not None:
        # A bar must still start at zero.
        axes.set_ylim(
            bottom if is_line or bottom is None else min(bottom, 0.0),
            top if is_line or top is None else max(top, 0.0),
        )
    _keep_as_text([axes.set_xlabel(_label(columns[across].name))])
    _keep_as_text([axes.set_ylabel(_label(columns[up].name))])
    if others and 0 < len(series) <= _MOST_NAMED_SERIES:
        title = ", ".join(_label(columns[at].name) for at in others)
        legend = axes.legend(drawn, list(series), title=title)
        _keep_as_text([legend.get_title(), *legend.get_texts()])
    return axes
