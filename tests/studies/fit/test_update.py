"""Adding batches to an earlier fit must give nearly the joint fit."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dilutio.core.errors import InputError
from dilutio.engine import Engine
from dilutio.studies.fit import Batch, SavedFit, fit
from dilutio.studies.fit.experiment import Bench
from dilutio.studies.fit.problem import Problem
from dilutio.studies.fit.solver import Search
from tests.support import haldane

THESIS = """
[reactor]
name = "thesis"
period = "1 min"
[lab]
x = {}
u1 = {}
u2 = {}
[model]
species.x = {}
parameters = { a1 = -0.4, a2 = 1.6 }
reactions.change = { rate = "a1 * u1 * x + a2 * u2", yields = { x = 1 } }
[fit]
starts = 1
"""


def thesis_batches(count, noise):
    """x' = a1·u1·x + a2·u2 with a = (−0.5, 2), the example of Xuyen (1977), chapter IV."""
    random, times = np.random.default_rng(0), np.linspace(0, 5, 21)
    for number in range(count):
        u1, u2 = 1 + random.uniform(-0.1, 0.1) * times, 1 + np.sin(times + random.uniform(0, 6))

        def rate(time, x, u1=u1, u2=u2):
            return -0.5 * np.interp(time, times, u1) * x + 2 * np.interp(time, times, u2)

        x = solve_ivp(rate, (0, 5), [random.uniform(1, 8)], t_eval=times, rtol=1e-8, atol=1e-10).y[0]
        yield Batch.from_columns(
            str(number), times, {"x": x + random.normal(0, noise, 21), "u1": u1, "u2": u2}
        )


def drift(updated, joint):
    """The largest difference, in standard errors."""
    return max(abs(updated.parameters[name].value - p.value) / p.sd for name, p in joint.parameters.items())


def add(file, result, *batches):
    return fit(file, batches, earlier=result.saved(), cross_validate=False)


def test_the_thesis_example_converges_in_three_iterations():
    problem = Problem(Engine(THESIS).plan)
    experiments = [*map(Bench(problem).prepare, thesis_batches(3, noise=0))]
    search = Search(experiments, problem.coordinates)
    found = search.descend(search.evaluate(problem.origin, [e.first_guess for e in experiments]), limit=3)
    assert problem.coordinates.values(found.parameters) == pytest.approx([-0.5, 2], rel=1e-4)


def test_the_thesis_example_is_updated_to_a_fiftieth_of_a_standard_error(tmp_path):
    (file := tmp_path / "thesis.toml").write_text(THESIS)
    batches = [*thesis_batches(7, noise=0.2)]
    result = fit(file, batches[:1])
    for batch in batches[1:]:
        result = add(file, result, batch)
    joint = fit(file, batches, cross_validate=False)
    assert [batch.name for batch in result.batches] == ["6"]
    assert drift(result, joint) < 0.02
    assert (result.cost, result.points) == (pytest.approx(joint.cost, rel=1e-3), joint.points)
    assert result.parameters["a1"].sd == pytest.approx(joint.parameters["a1"].sd, rel=0.02)


def follow(folder, seed, count):
    file, batches = (
        haldane.reactor(folder, f"[fit]\nstarts = 1\n{haldane.STATED}"),
        haldane.batches(count, seed),
    )
    result, drifts, refits = fit(file, batches[:7], cross_validate=False), [], []
    for known in range(8, count + 1):
        result = add(file, result, batches[known - 1])
        refits += [known] * (len(result.batches) > 1)
        if known in (10, 13, 20, 27, 40, 55):
            drifts.append(drift(result, fit(file, batches[:known], cross_validate=False)))
    return max(drifts), refits


def test_a_nonlinear_model_is_refitted_when_the_batches_have_doubled(tmp_path):
    worst, refits = follow(tmp_path, 0, 15)
    assert refits == [14]
    assert worst < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_it_stays_within_a_third_of_a_standard_error_up_to_55_batches(tmp_path, seed):
    worst, refits = follow(tmp_path, seed, 55)
    print(worst)
    assert refits == [14, 28]
    assert worst < 0.3


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    file = haldane.reactor(tmp_path_factory.mktemp("update"), f"[fit]\nstarts = 1\n{haldane.STATED}")
    batches = haldane.batches(7)
    return file, batches, fit(file, batches[:6], cross_validate=False)


def part(batch, rows, running):
    series = {
        name: own._replace(times=own.times[rows], values=own.values[rows])
        for name, own in batch.series.items()
    }
    return replace(batch, series=series, running=running)


def test_a_running_batch_keeps_its_start_free_and_counts_each_sample_once(started, tmp_path):
    file, batches, result = started
    early = add(file, result, part(batches[6], slice(3), running=True))
    early.saved().save(tmp_path / "fit.json")
    later = fit(
        file, [part(batches[6], slice(2, None), running=False)], earlier=SavedFit.load(tmp_path / "fit.json")
    )
    at_once = add(file, result, batches[6])
    assert later.points == at_once.points == 7 * 39
    assert drift(later, at_once) < 0.01
    assert later.batches[0].initial == pytest.approx(at_once.batches[0].initial, abs=1e-4)
    assert later.batches[0].initial != pytest.approx(early.batches[0].initial, abs=1e-3)


def test_a_batch_that_is_given_again_counts_once_and_may_not_differ(started):
    file, batches, result = started
    assert add(file, result, *batches).points == 7 * 39
    with pytest.raises(InputError, match="another value of X at 0 h"):
        add(file, result, replace(batches[6], name="b0"))


def test_written_values_keep_a_saved_fit_and_another_model_refits_it(started, tmp_path):
    file, batches, result = started
    (copy := tmp_path / "copy.toml").write_text(file.read_text())
    result.write(copy)
    assert add(copy, result, batches[6]).parameters == add(file, result, batches[6]).parameters
    copy.write_text(copy.read_text().replace("K * X", "K * X * X"))
    assert "model or [fit] has changed" in add(copy, result, batches[6]).notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 2}, "newer release"), ({"pull": [1.0]}, "damaged"), ({"kind": "x"}, "no saved fit")],
)
def test_a_saved_fit_that_cannot_be_trusted_is_refused(started, tmp_path, change, message):
    (path := tmp_path / "fit.json").write_text(json.dumps(started[2].saved().model_dump() | change))
    with pytest.raises(InputError, match=message):
        SavedFit.load(path)
