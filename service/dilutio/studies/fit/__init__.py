"""Identifying a `[model]` from recorded batches. Needs the extra `fit`."""

from dilutio.studies.batches import Batch
from dilutio.studies.fit.plot import draw_fit
from dilutio.studies.fit.result import FitResult
from dilutio.studies.fit.saved import SavedFit
from dilutio.studies.fit.selection import compare, eliminate
from dilutio.studies.fit.study import fit

__all__ = ["Batch", "FitResult", "SavedFit", "compare", "draw_fit", "eliminate", "fit"]
