"""Formats numbers for messages and tables."""

import math


def amount(value: float) -> str:
    """Format money or a count: whole from 100 up, and to three digits below.

    >>> amount(232148.4), amount(12.34), amount(0.01234)
    ('232,148', '12.3', '0.0123')
    """
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def change(lift: float) -> str:
    if math.isnan(lift):
        return "–"
    return "no limit" if math.isinf(lift) else f"{round(lift, 3) + 0.0:+.1%}"


def change_span(low: float, high: float) -> str:
    return "–" if math.isnan(low) else f"{change(low)} to {change(high)}"


def counted(number: int, one: str, many: str) -> str:
    return f"{number:,} {one if number == 1 else many}"
