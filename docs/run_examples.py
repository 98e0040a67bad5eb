"""Make the manual's outputs again: a page's pictures, or all that a notebook shows.

A page's Python blocks run in order, in one empty namespace and a temporary folder. A block that is
directly followed by a picture in ``images/`` draws that picture. A notebook is rerun in place.
"""

import argparse
import ast
import contextlib
import io
import os
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from matplotlib.figure import Figure
from nbclient import NotebookClient
from PIL import Image

IMAGES = Path(__file__).resolve().parent / "images"
PICTURE_WIDTH = 1000  # pixels

_BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```$"
    r"(\s*!\[((?!\]\().)*\]\((docs/)?images/(?P<picture>[\w.-]+\.png)\))?"
    r"(\s*^```text\n(?P<output>.*?)^```$)?",
    re.MULTILINE | re.DOTALL,
)


@dataclass(frozen=True)
class Block:
    page: Path
    line: int
    code: str
    picture: str | None
    output: str | None  # what the page shows below it

    def __str__(self) -> str:
        return f"{self.page.name}:{self.line}"


def find_blocks(page: Path) -> list[Block]:
    text = page.read_text("utf-8")
    blocks = [
        Block(
            page.resolve(),
            text.count("\n", 0, found.start()) + 1,
            *found.group("code", "picture", "output"),
        )
        for found in _BLOCK.finditer(text)
    ]
    if len(blocks) != text.count("```python"):
        raise ValueError(f"{page.name} has an indented or unclosed example, which would not be run")
    return blocks


def run_blocks(blocks: list[Block], images: Path) -> tuple[list[object], dict]:
    """Run blocks as a notebook would, in a temporary folder, and save their pictures in `images`.

    Returns the value that each block ends with, and the names that they defined.
    """
    values, names = [], {"__name__": "__main__"}
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        contextlib.chdir(folder),
    ):
        for block in blocks:
            print(f"--- {block}", flush=True)
            try:
                value = _evaluate(block, names)
                values.append(value)
                if value is not None and not block.code.rstrip().endswith(";"):
                    print(repr(value), flush=True)
                if block.picture:
                    _save(_last_figure(block, value), images / block.picture)
            finally:
                plt.close("all")
    return values, names


def _evaluate(block: Block, names: dict) -> object:
    """Run a block, and return the value of the expression that it ends with, if any."""
    path = str(block.page)
    tree = ast.parse("\n" * block.line + block.code, path)  # tracebacks give the page's own lines
    last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, path, "exec"), names)
    return eval(compile(ast.Expression(last.value), path, "eval"), names) if last else None


def _last_figure(block: Block, value: object) -> Figure:
    if isinstance(value, Figure):
        return value
    if not plt.get_fignums():
        raise ValueError(f"{block} is followed by {block.picture}, but draws no figure")
    return plt.gcf()


def _save(figure: Figure, path: Path) -> None:
    drawn = io.BytesIO()
    figure.draw_without_rendering()
    dpi = PICTURE_WIDTH / figure.get_tightbbox().width
    figure.savefig(drawn, format="png", dpi=dpi, bbox_inches="tight", facecolor="white")
    # Of Pillow's methods, this one keeps the colours of thin lines and small marks.
    picture = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(path, optimize=True)
    print(f"saved {path.name}: {picture.size} pixels, {path.stat().st_size // 1000} kB", flush=True)


def run_notebook(notebook: nbformat.NotebookNode, timeout: int | None = None) -> None:
    """Replace its outputs, running it in a temporary folder. `timeout` is seconds a cell."""
    # With a backend named, the kernel would not put figures in the notebook.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client = NotebookClient(
        notebook, timeout=timeout, kernel_name="python3", record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        client.execute(cwd=folder, env=environment)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path, help="Markdown pages and notebooks")
    parser.add_argument("--pictures", action="store_true", help="stop after a page's last picture")
    arguments = parser.parse_args()
    plt.switch_backend("agg")
    for path in arguments.paths:
        if path.suffix == ".ipynb":
            print(f"--- {path.name}", flush=True)
            notebook = nbformat.read(path, as_version=4)
            run_notebook(notebook)
            nbformat.write(notebook, path)
            continue
        blocks = find_blocks(path)
        while arguments.pictures and blocks and not blocks[-1].picture:
            blocks.pop()
        run_blocks(blocks, IMAGES)


if __name__ == "__main__":
    main()
