"""The cells that several tables of docs/results.md share."""

import pandas as pd


def scaled(count: int, scale: float) -> int:
    return max(round(count * scale), 1)


def signed(value: float, spec: str = ".1%") -> str:
    size = format(abs(value), spec)
    if size == format(0, spec):
        return size
    return f"+{size}" if value > 0 else f"−{size}"


def points(lift: float) -> str:
    return signed(100 * lift, ".1f")


def out_of(flags: pd.Series) -> str:
    return f"{flags.sum()}/{len(flags)}"


def accuracy(lifts: pd.DataFrame) -> dict[str, str]:
    """Return the cells for estimated lifts, each with its `error`, `width` and `held`."""
    return {
        "error": points(lifts["error"].mean()),
        "width": f"{100 * lifts['width'].mean():.1f}",
        "holds": out_of(lifts["held"]),
    }


def counts(lifts: pd.DataFrame, *flags: str) -> dict[str, int]:
    return {flag: int(lifts[flag].sum()) for flag in flags}
