"""The order of the periods, the steps between them, and the period in which a date falls.

`notation` reads one label, `guessing` finds the notations that fit a whole column, `spacing`
finds the regular grid, `reading` chooses among the readings, and `placing` puts other dates on
the result, a `Clock`.
"""

from didmatch._panel.clock.clock import Clock
from didmatch._panel.clock.placing import Placed, place
from didmatch._panel.clock.reading import MAX_PERIODS, read_clock

__all__ = ["MAX_PERIODS", "Clock", "Placed", "place", "read_clock"]
