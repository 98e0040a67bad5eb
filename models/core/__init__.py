"""What every model shares: the base class, its interfaces to the workflow, and common tools."""

import unicodedata


# Here, since the command line needs it before it has loaded anything.
def escaped(text: str) -> str:
    """With control characters spelt as in Python, so that a name cannot drive the terminal."""
    return "".join(
        c if c.isprintable() or c in "\n\t" or unicodedata.category(c) == "Zs" else repr(c)[1:-1]
        for c in text
    )
