"""What every plot shares."""

from matplotlib.figure import Figure


def literal(text: object) -> str:
    """A user's text, safe from Matplotlib's reading of ``$...$`` as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(name: object, units: str | None) -> str:
    return literal(f"{name} ({units})" if units else name)


def new_figure(width: float, height: float) -> Figure:
    """A figure of a size in inches. It is pyplot's, so a notebook or ``plt.show`` displays it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")
