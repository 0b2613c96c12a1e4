"""Draws the README's chart: a bar for each query and bound, on a logarithmic scale."""

import math
from html import escape

from queries import LABELS, Timing, digits

COLOURS = ("#9aa3ad", "#1f6feb", "#e08a1e")
# The order of each query's bars from the top, as indexes into LABELS.
BAR_ORDER = (1, 2, 0)
WIDTH = 720
LEFT = 80
RIGHT = 70
TOP = 70
BAR = 11
GROUP = 44


def text(x: float, y: float, words: str, anchor: str = "start", size: int = 12) -> str:
    place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" font-size="{size}"'
    return f"<text {place}>{escape(words)}</text>"


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    size = f'width="{width:.1f}" height="{height:.1f}"'
    return f'<rect x="{x:.1f}" y="{y:.1f}" {size} fill="{colour}"/>'


def draw(timings: list[Timing], title: str) -> str:
    """An SVG image. Bars start at 1×, so one that is slower than DuckDB points left."""
    powers = [math.log10(ratio) for timing in timings for ratio in timing.ratios()]
    least = min(0.0, *powers)
    most = max(1.0, *powers)
    bottom = TOP + GROUP * len(timings)

    def x_of(power: float) -> float:
        return LEFT + (WIDTH - LEFT - RIGHT) * (power - least) / (most - least)

    parts = [box(0, 0, WIDTH, bottom + 30, "white"), text(LEFT, 24, title, size=14)]
    for place, at in enumerate(BAR_ORDER):
        x = LEFT + 90 * place
        parts += [box(x, 39, BAR, BAR, COLOURS[at]), text(x + 16, 49, LABELS[at])]
    for power in range(math.ceil(least), math.floor(most) + 1):
        parts.append(box(x_of(power), TOP - 6, 1, bottom - TOP + 4, "#dde1e6"))
        parts.append(text(x_of(power), bottom + 14, f"{10**power:,}×", "middle"))
    for row, timing in enumerate(timings):
        parts.append(text(LEFT - 10, TOP + GROUP * row + 2 * BAR - 1, timing.name, "end"))
        for place, at in enumerate(BAR_ORDER):
            ratio = timing.ratios()[at]
            y = TOP + GROUP * row + BAR * place
            start, end = sorted((x_of(0), x_of(math.log10(ratio))))
            parts.append(box(start, y, end - start, BAR - 1, COLOURS[at]))
            parts.append(text(end + 4, y + BAR - 2, f"{digits(ratio)}×", size=10))
    frame = f'viewBox="0 0 {WIDTH} {bottom + 30}" width="{WIDTH}" font-family="sans-serif"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>', *parts, "</svg>\n"])
