"""How well a fit predicts a batch that it has not seen."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from dilutio.core.arrays import Array
from dilutio.studies.fit.search import Outcome
from dilutio.studies.fit.solver import Evidence, NotIntegrableError, Search
from dilutio.studies.stages import Progress

#: With more batches one of them moves the fit so little that a single Newton step takes it out.
MAX_REFITS = 12


class LeftOut(NamedTuple):
    """A batch's errors, in the signals' units, under parameters that were fitted without it."""

    #: With its initial state fitted to its own points: how well the model describes.
    refitted: Array
    #: From its first measurements alone: how well the model forecasts.
    forecast: Array


def leave_each_out(outcome: Outcome, progress: Progress) -> list[LeftOut | None]:
    """For each batch; None where the others give no fit, or one that cannot be integrated over it."""
    each = outcome.evidence()
    whole = reduce(Evidence.plus, each)
    errors: list[LeftOut | None] = []
    for index, own in enumerate(each):
        progress("Leaving out each batch", index, len(each))
        try:
            parameters = _without(outcome, index, whole.plus(own, -1))
            errors.append(None if parameters is None else _errors(outcome, index, parameters))
        except NotIntegrableError:
            errors.append(None)
    return errors


def _without(outcome: Outcome, index: int, rest: Evidence) -> Array | None:
    coordinates, experiments, solution = outcome.problem.coordinates, outcome.experiments, outcome.solution
    if rest.freedom < 1:
        return None
    if len(experiments) > MAX_REFITS:
        movable, step = coordinates.movable(rest.centre, rest.pull), np.zeros_like(rest.centre)
        step[movable] = np.linalg.lstsq(rest.information[movable][:, movable], rest.pull[movable], 1e-10)[0]
        return np.asarray(np.clip(rest.centre + np.clip(step, -1, 1), coordinates.low, coordinates.high))
    search = Search(experiments[:index] + experiments[index + 1 :], coordinates)
    initial = solution.initial[:index] + solution.initial[index + 1 :]
    found = search.descend(search.evaluate(solution.parameters, initial))
    return found.parameters if found.converged else None


def _errors(outcome: Outcome, index: int, parameters: Array) -> LeftOut:
    experiment = outcome.experiments[index]
    search = Search([experiment], outcome.problem.coordinates).with_parameters_held(parameters)
    refitted = search.descend(search.evaluate(parameters, [outcome.solution.initial[index]]))
    forecast = experiment.evaluate(parameters, experiment.first_guess)
    return LeftOut(refitted.batches[0].residuals * experiment.sd, forecast.residuals * experiment.sd)
