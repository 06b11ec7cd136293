"""A reactor file made into ordered blocks under a supervisor. Pure: no clock, network or database."""

from dilutio.engine.cycle import Cycle, Event, Mode
from dilutio.engine.engine import Engine

__all__ = ["Cycle", "Engine", "Event", "Mode"]
