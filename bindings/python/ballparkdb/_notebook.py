"""Renders a result as HTML for notebooks, with an SVG error bar beside each estimate."""

import math
from collections.abc import Sequence
from decimal import Decimal
from html import escape
from typing import Any

from ._estimate import Estimate

_BAR_PIXELS = 100
# These CSS classes stop a notebook from typesetting text between dollar signs as mathematics.
_PLAIN_TEXT = "tex2jax_ignore mathjax_ignore"


def _numbers(cell: object) -> list[float]:
    """The low end, the value and the high end, if they can be drawn."""
    parts = [cell.low, cell.value, cell.high] if isinstance(cell, Estimate) else []
    numbers = [float(part) for part in parts if type(part) in (int, float, Decimal)]
    return numbers if len(numbers) == 3 and all(map(math.isfinite, numbers)) else []


def _bars(column: Sequence[object]) -> list[str]:
    """A table cell with a bar for each row, or an empty list if there is nothing to draw.

    The bars share one scale, which includes zero.
    """
    cells = [_numbers(cell) for cell in column]
    ends = [0.0, *(number for cell in cells for number in cell)]
    least = min(ends)
    span = max(ends) - least
    if not 0 < span < math.inf:
        return []

    def bar(numbers: list[float]) -> str:
        places = (1 + _BAR_PIXELS * ((number - least) / span) for number in [0.0, *numbers])
        zero, low, value, high = (f"{place:.1f}" for place in places)
        return (
            f'<svg width="{_BAR_PIXELS + 2}" height="12" stroke="currentColor">'
            f'<path d="M{zero} 6H{value}" stroke-width="10" opacity="0.25"/>'
            f'<path d="M{low} 1V11M{low} 6H{high}M{high} 1V11"/></svg>'
        )

    return [f"<td>{bar(cell) if cell else ''}</td>" for cell in cells]


def table(
    names: list[str], rows: list[tuple[Any, ...]], texts: list[list[str]], notes: list[str]
) -> str:
    """The HTML table, with `notes` below it. Every name, text and note is escaped."""
    bars = [_bars([row[column] for row in rows]) for column in range(len(names))]
    head = "".join(
        f"<th>{escape(name)}</th>{'<th></th>' if own else ''}"
        for name, own in zip(names, bars, strict=True)
    )

    def line(row: int) -> str:
        cells = zip(texts[row], bars, strict=True)
        return "".join(f"<td>{escape(text)}</td>{own[row] if own else ''}" for text, own in cells)

    body = "".join(f"<tr>{line(row)}</tr>" for row in range(len(rows)))
    grid = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>" if names else ""
    return (
        f'<div class="{_PLAIN_TEXT}">{grid}<small>{"<br>".join(map(escape, notes))}</small></div>'
    )
