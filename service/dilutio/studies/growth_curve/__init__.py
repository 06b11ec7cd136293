"""The growth rate as a function of the substrate, and the biomass, from substrate measurements alone."""

from dilutio.studies.growth_curve.method import GrowthCurve, NotIdentifiableError, identify
from dilutio.studies.growth_curve.plot import draw_growth_curve
from dilutio.studies.growth_curve.study import growth_curve

__all__ = ["GrowthCurve", "NotIdentifiableError", "draw_growth_curve", "growth_curve", "identify"]
