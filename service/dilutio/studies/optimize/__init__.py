"""The best steady state of a chemostat (Xuyen 1977, chapter II)."""

from dilutio.studies.optimize.plot import draw_optimum
from dilutio.studies.optimize.search import OperatingPoint, Optimum, optimize

__all__ = ["OperatingPoint", "Optimum", "draw_optimum", "optimize"]
