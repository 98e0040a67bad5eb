"""Progress bars that show on a terminal or in a notebook, and stay out of logs."""

import sys

from tqdm import tqdm


def progress_bar(stage: str, total: int, show: bool | None) -> tqdm:
    notebook = "ipykernel" in sys.modules
    stream = sys.stdout if notebook else sys.stderr
    if show is None:
        show = notebook or stream.isatty()
    return tqdm(
        desc=f"{stage:<20}",
        total=total,
        file=stream,
        disable=not show,
        ncols=79,  # some terminals report no size, and tqdm then draws nothing
        nrows=24,
        mininterval=0.5,
        bar_format="{desc} {bar:30} {n_fmt}/{total_fmt} [{elapsed}<{remaining}]",
    )
