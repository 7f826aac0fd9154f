"""Prints results as Markdown tables, a row as soon as it is measured."""

import os
from collections.abc import Sequence
from statistics import median

from . import spdk
from .rig import Rig, proc_field

Pairs = Sequence[tuple[float, float]]

last_heading: list[str] = []


def describe(rig: Rig) -> None:
    pages = "on" if spdk.has_huge_pages() else "WITHOUT"
    print(
        f"{proc_field('cpuinfo', 'model name')}, {os.cpu_count()} cores, "
        f"Linux {os.uname().release}, load {os.getloadavg()[0]:.1f}. "
        f"{rig.pairs} pairs of {rig.seconds} s. SPDK runs {pages} huge pages."
    )


def row(cells: dict[str, str]) -> None:
    """Starts a new table when the columns change."""
    if list(cells) != last_heading:
        last_heading[:] = cells
        print(f"\n| {' | '.join(cells)} |\n{'| --- ' * len(cells)}|")
    print(f"| {' | '.join(cells.values())} |", flush=True)


def number(value: float) -> str:
    """Three significant digits."""
    for scale, suffix in ((1e6, "M"), (1e3, "k")):
        if value >= scale * 0.9995:
            return f"{value / scale:.3g}{suffix}"
    return f"{value:.3g}"


def ratio(pairs: Pairs) -> float:
    return median(first / second for first, second in pairs)


def ratio_with_spread(pairs: Pairs) -> str:
    ratios = [first / second for first, second in pairs]
    return f"{ratio(pairs):.2f}x ({min(ratios):.2f} to {max(ratios):.2f})"


def verdict(goal: str, met: bool) -> str:
    return f"{goal}: {'met' if met else 'missed'}"


def comparison(work: str, peer: str, pairs: Pairs, unit: str, goal: float, busy: str = "") -> None:
    """A ratio above 1 always favours Ballast, so that of times is inverted."""
    ours, theirs = (median(side) for side in zip(*pairs, strict=True))
    if unit == "µs":
        pairs = [(second, first) for first, second in pairs]
    row(
        {
            "Work": work,
            "Ballast": f"{number(ours)} {unit}",
            "Peer": f"{peer}: {number(theirs)} {unit}",
            "Ratio (range)": ratio_with_spread(pairs),
            "Goal": verdict(f"{goal}x", ratio(pairs) >= goal),
            "Target busy per I/O, Ballast and peer": busy,
        }
    )
