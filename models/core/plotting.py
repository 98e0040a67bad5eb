"""What every plot shares."""

from matplotlib.figure import Figure, FigureBase


def literal(text: object) -> str:
    """Escape a user's text, so that Matplotlib does not read ``$...$`` as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(name: object, units: str | None) -> str:
    return literal(f"{name} ({units})" if units else name)


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        """Close a figure that is a cell's value, or the inline backend would show it twice."""
        import matplotlib.pyplot as plt

        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def new_figure(width: float, height: float, layout: str = "constrained") -> Figure:
    """Make a figure, sized in inches, with pyplot, so that a notebook or ``plt.show`` shows it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout=layout, FigureClass=_ShownOnce)


def stacked_parts(figure: Figure, heights: list[float]) -> list[FigureBase]:
    """Return stacked subfigures of these relative heights, or the figure itself for just one."""
    if len(heights) == 1:
        return [figure]
    return list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)
