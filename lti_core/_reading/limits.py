"""How large a file may be. Every cell is held in memory, at about a hundred bytes each."""

LIMITS = {
    "bytes": 250_000_000,
    "bytes once unpacked": 500_000_000,
    "lines": 5_000_000,
    "cells": 25_000_000,
    "characters in a line": 1_000_000,
}


def check_size(count: int, unit: str, subject: str = "The file") -> None:
    """Refuse a count above the limit for its unit."""
    if count > LIMITS[unit]:
        raise ValueError(
            f"{subject} has more than {LIMITS[unit]:,} {unit}, which is the limit. Save only the "
            "rows and columns that you need, or load the arrays yourself and pass them to fit."
        )
