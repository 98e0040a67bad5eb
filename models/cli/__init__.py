"""The command line, and its study files. ``--help`` imports this, so it must load at once."""

import re

from ..core import escaped

# The keys of `study_file.STUDIES`, which is too slow to import for --help.
MODELS = ("deformation", "gia", "multi_fidelity", "multi_source")


def one_line(text: str) -> str:
    """Escape control characters, and collapse whitespace so that the text is one line."""
    return re.sub(r"\s+", " ", escaped(text)).strip()
