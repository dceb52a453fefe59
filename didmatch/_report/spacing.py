"""Room between the subplots of a figure that has no layout of its own. It imports matplotlib."""

import warnings

import matplotlib
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

_MARGINS = ("left", "right", "bottom", "top", "wspace", "hspace")


class _Yielding(TightLayoutEngine):
    """A tight layout that gives way for good once the user sets the margins."""

    def __init__(self, margins: list[float]) -> None:
        super().__init__()
        self._margins = margins

    def execute(self, fig: Figure) -> None:
        if _margins(fig) != self._margins:
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the user did not ask for this layout
            for _ in range(2):  # titles and tick labels settle after the first pass
                super().execute(fig)
        self._margins = _margins(fig)


def make_room(figure: Figure) -> None:
    """matplotlib's default margins leave no room for an axis label between two rows of plots."""
    usual = [matplotlib.rcParams[f"figure.subplot.{name}"] for name in _MARGINS]  # type: ignore[index]
    on_grid = all(ax.get_subplotspec() is not None and ax.get_in_layout() for ax in figure.axes)
    if figure.get_layout_engine() is None and on_grid and _margins(figure) == usual:
        figure.set_layout_engine(_Yielding(usual))


def _margins(figure: Figure) -> list[float]:
    return [getattr(figure.subplotpars, name) for name in _MARGINS]
