"""Draws latency over time as an SVG image."""

import math
from html import escape

# Seconds from the start, and microseconds.
Series = list[tuple[float, float]]

WIDTH, HEIGHT = 760, 340
LEFT, RIGHT, TOP, BOTTOM = 64, 740, 64, 296
DECADES = ("10 µs", "100 µs", "1 ms", "10 ms", "100 ms")
# Told apart with any kind of colour vision.
COLOURS = ("#d55e00", "#0072b2", "#009e73")


def text(x: float, y: float, words: str, anchor: str = "start", fill: str = "#333") -> str:
    return (
        f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{fill}">{escape(words)}</text>'
    )


def draw(title: str, lines: dict[str, Series], seconds: int, event: tuple[float, str]) -> str:
    """The time from `event` on is shaded, and labelled with its text."""

    def x(time: float) -> float:
        return LEFT + min(time / seconds, 1) * (RIGHT - LEFT)

    def y(microseconds: float) -> float:
        share = math.log10(max(microseconds, 10) / 10) / (len(DECADES) - 1)
        return BOTTOM - min(share, 1) * (BOTTOM - TOP)

    onset = x(event[0])
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}">',
        "<style>text { font: 13px sans-serif }</style>",
        f"<title>{escape(title)}</title>",
        f'<rect width="{WIDTH}" height="{HEIGHT}" fill="#fff"/>',
        f'<path d="M{onset:.0f} {TOP}H{RIGHT}V{BOTTOM}H{onset:.0f}z" fill="#f3f3f3"/>',
        text(LEFT, 22, title),
        text(onset + 8, BOTTOM - 8, event[1]),
    ]
    for decade, label in enumerate(DECADES):
        level = y(10 ** (decade + 1))
        parts.append(f'<path d="M{LEFT} {level:.0f}H{RIGHT}" stroke="#ddd"/>')
        parts.append(text(LEFT - 8, level + 4, label, "end"))
    for second in range(0, seconds + 1, math.ceil(seconds / 12)):
        parts.append(text(x(second), BOTTOM + 20, f"{second} s", "middle"))
    for index, (name, series) in enumerate(lines.items()):
        points = " ".join(f"{x(time):.1f},{y(latency):.1f}" for time, latency in series)
        colour = COLOURS[index]
        parts.append(
            f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>'
        )
        parts.append(text(LEFT + 150 * index, 46, f"━ {name}", fill=colour))
    return "\n".join([*parts, "</svg>\n"])
