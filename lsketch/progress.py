"""What the console shows while work goes on: progress bars, and a command's warnings."""

import sys
from typing import Any

from tqdm.auto import tqdm


def progress_bar(description: str, total: int | None, unit: str, show: bool, initial: int = 0) -> Any:
    interval = 0.2 if sys.stderr.isatty() else 10  # a log file needs few updates
    return tqdm(desc=description, total=total, unit=unit, initial=initial, disable=not show, mininterval=interval)


def warn(*messages: str) -> None:
    for message in messages:
        tqdm.write(f"warning: {message}", file=sys.stderr)
