"""The command line, and its study files. ``--help`` imports this, so it must load at once."""

# The keys of `study_file.STUDIES`, which is too slow to import for --help.
MODELS = ("deformation", "gia", "multi_fidelity", "multi_source")


def one_line(text: str) -> str:
    """Without line breaks, or the control characters that a name in a file may hold."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))
