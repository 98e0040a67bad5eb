"""The command line, and its study files. ``--help`` imports this, so it must load at once."""

import re
import unicodedata

# The keys of `study_file.STUDIES`, which is too slow to import for --help.
MODELS = ("deformation", "gia", "multi_fidelity", "multi_source")


def escaped(text: str) -> str:
    """With control characters spelt as in Python, so that a name cannot drive the terminal."""
    return "".join(
        c if c.isprintable() or c in "\n\t" or unicodedata.category(c) == "Zs" else repr(c)[1:-1]
        for c in text
    )


def one_line(text: str) -> str:
    """`escaped`, and without line breaks."""
    return re.sub(r"\s+", " ", escaped(text)).strip()
