"""What every plot shares."""

from matplotlib.figure import Figure, FigureBase


def literal(text: object) -> str:
    """A user's text, safe from Matplotlib's reading of ``$...$`` as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(name: object, units: str | None) -> str:
    return literal(f"{name} ({units})" if units else name)


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        """A cell's value is displayed, and so must not be again with the cell's open figures."""
        import matplotlib.pyplot as plt

        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def new_figure(width: float, height: float, layout: str = "constrained") -> Figure:
    """A figure of a size in inches. It is pyplot's, so a notebook or ``plt.show`` displays it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout=layout, FigureClass=_ShownOnce)


def stacked_parts(figure: Figure, heights: list[float]) -> list[FigureBase]:
    """Parts of these relative heights, one above another. A single one is the figure itself."""
    if len(heights) == 1:
        return [figure]
    return list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)
