"""What these figures share."""

from collections.abc import Iterable

from matplotlib import pyplot
from matplotlib.figure import Figure

KELVIN = "Temperature (K)"
TWO_PHASES, THREE_PHASES, BAND = "#e4e7eb", "#cfe3f3", "#0072b2"


def prototype_in(name: str) -> str:
    """Return the prototype in a phase's name. With many species, one phase can reach the ground states of several.

    >>> prototype_in("MoTa (B2)"), prototype_in("B2")
    ('B2', 'B2')
    """
    return name.rpartition(" (")[2].removesuffix(")")


def shared_name(names: Iterable[str]) -> str:
    """Return the one name that a phase has throughout, or else its prototype."""
    first, *others = dict.fromkeys(names)
    return prototype_in(first) if others else first


def new_figure(width: float, height: float) -> Figure:
    """Return a figure of a size in inches, which a notebook shows and which needs no window."""
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    pyplot.close(figure)
    return figure
