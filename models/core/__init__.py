"""What every model shares: the base class, its interfaces to the workflow, and common tools."""

import unicodedata


# Defined here, since the command line needs it before any slow import.
def escaped(text: str) -> str:
    """Escape control characters as Python does, so that a name cannot drive the terminal."""
    return "".join(
        c if c.isprintable() or c in "\n\t" or unicodedata.category(c) == "Zs" else repr(c)[1:-1]
        for c in text
    )
