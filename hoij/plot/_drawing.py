"""What the plots share: colours, axes, legends and labels."""

from typing import Any, TypeAlias

from hoij._errors import InputError, import_extra

Axes: TypeAlias = Any  # A `matplotlib.axes.Axes`. matplotlib is optional, and is imported only to draw.
Key: TypeAlias = int | str  # An entry of theta or a column of a table, chosen by position or by name.

BLUE, ORANGE, GREY = "#2a6fb0", "#d1600f", "#555555"


def axes(ax: Axes, height: float = 3.8) -> Axes:
    """The user's `ax`, or if that is None the axes of a new figure, whose `height` is in inches."""
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(figsize=(6.0, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes) -> None:
    """Put the legend above the axes."""
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))


def checked(result: Any, kind: type, maker: str) -> Any:
    """Return `result` if it is a `kind`. Otherwise raise, naming the function `maker` that makes one."""
    if not isinstance(result, kind):
        raise InputError(f"`result` is a {type(result).__name__}. Pass the result of `hoij.{maker}`.")
    return result


def escaped(label: str) -> str:
    return label.replace("$", r"\$")  # matplotlib would read text between dollar signs as mathematics.
