"""Which hierarchies have study files, found without importing any."""

from pathlib import Path


def hierarchies() -> dict[str, Path]:
    """Each one's folder, by name."""
    found = sorted(Path(__file__).parents[1].glob("*/study.py"))
    return {path.parent.name: path.parent for path in found}
