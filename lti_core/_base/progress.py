"""The progress bar of long runs."""

import os

from tqdm import tqdm

_SECONDS_BEFORE_PROGRESS = 10


def progress_bar(total: int, unit: str, wanted: bool) -> tqdm:
    """A bar that shows only once a run has proved slow."""
    hidden = not wanted or bool(os.environ.get("TQDM_DISABLE"))
    return tqdm(total=total, unit=unit, delay=_SECONDS_BEFORE_PROGRESS, disable=hidden)
