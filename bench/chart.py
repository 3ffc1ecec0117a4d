"""An SVG bar chart of throughput as a multiple of Valkey's."""

import math
from collections.abc import Sequence
from html import escape
from statistics import median

from .report import Row

WIDTH, LEFT, RIGHT, TOP, PITCH = 860, 410, 60, 64, 22
AHEAD, BEHIND, INK, GRID = "#2a7f9e", "#c8553d", "#222", "#ddd"


def chart(rows: Sequence[Row]) -> str:
    limit = math.ceil(max(1.0, *(ratio for row in rows for ratio in row.ratios)))
    bottom = TOP + PITCH * len(rows)

    def x(ratio: float) -> int:
        return round(LEFT + ratio / limit * (WIDTH - LEFT - RIGHT))

    def text(left: int, base: int, words: str, style: str = "") -> str:
        return f'<text x="{left}" y="{base}" {style}>{escape(words)}</text>'

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {bottom + 32}" width="{WIDTH}"'
        f' font-family="sans-serif" font-size="12" fill="{INK}">',
        f'<rect width="{WIDTH}" height="{bottom + 32}" fill="white"/>',
        text(16, 26, "Mayfly's throughput as a multiple of Valkey's", 'font-size="16" font-weight="bold"'),
        text(16, 44, "Bars are medians; lines span the rounds. Valkey is at 1×."),
    ]
    for tick in range(0, limit + 1, 1 + limit // 16):
        parts.append(f'<path d="M{x(tick)} {TOP - 4}V{bottom}" stroke="{INK if tick == 1 else GRID}"/>')
        parts.append(text(x(tick), bottom + 18, f"{tick}×", 'text-anchor="middle"'))
    for index, row in enumerate(rows):
        y, ratio, low, high = TOP + PITCH * index, median(row.ratios), min(row.ratios), max(row.ratios)
        colour = AHEAD if ratio >= 1 else BEHIND
        parts += [
            text(LEFT - 8, y + 12, row.name, 'text-anchor="end"'),
            f'<rect x="{LEFT}" y="{y}" width="{x(ratio) - LEFT}" height="16" fill="{colour}"/>',
            f'<path d="M{x(low)} {y + 8}H{x(high)}" stroke="{INK}"/>',
            text(x(max(high, 1)) + 6, y + 12, f"{ratio:.2f}×"),
        ]
    return "\n".join([*parts, "</svg>\n"])
