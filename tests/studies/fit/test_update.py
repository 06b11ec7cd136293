"""Adding batches to an earlier fit must give nearly the joint fit."""

import json
from dataclasses import replace

import numpy as np
import pytest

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
interpolation = { u1 = "hold", u2 = "hold" }
"""


def thesis_batches(count, noise):
    """x' = a1·u1·x + a2·u2 with a = (−0.5, 2), the example of Xuyen (1977), chapter IV."""
    random, times = np.random.default_rng(0), np.arange(10) / 100
    for number in range(count):
        u1, u2, x = random.normal(-10, 2, 10), random.normal(5, 1, 10), [random.normal(5, 1)]
        for rate, supply in zip(-0.5 * u1[:-1], 2 * u2[:-1], strict=True):
            x.append(x[-1] * np.exp(rate / 100) + supply * np.expm1(rate / 100) / rate)
        yield Batch.from_columns(
            str(number), times, {"x": x + random.normal(0, noise, 10), "u1": u1, "u2": u2}
        )


def drift(updated, joint):
    """The largest difference, in standard errors."""
    return max(abs(updated.parameters[name].value - p.value) / p.sd for name, p in joint.parameters.items())


def add(file, result, *batches):
    return fit(file, batches, earlier=result.saved(), cross_validate=False)


def test_the_thesis_example_converges_in_three_iterations():
    problem = Problem(Engine(THESIS).plan)
    experiments = [*map(Bench(problem).prepare, thesis_batches(5, noise=0))]
    search = Search(experiments, problem.coordinates)
    found = search.descend(search.evaluate(problem.origin, [e.first_guess for e in experiments]), limit=3)
    assert problem.coordinates.values(found.parameters) == pytest.approx([-0.5, 2], rel=1e-4)


@pytest.mark.parametrize(("signed", "limit"), [("ranges.a2 = [-100, 100]", 0.02), ("", 0.3)])
def test_the_thesis_example_is_updated_to_nearly_the_joint_fit(tmp_path, signed, limit):
    """The model is linear in a2, as the thesis fits it, but not in its logarithm, which is the default."""
    (file := tmp_path / "thesis.toml").write_text(THESIS + signed)
    batches = [*thesis_batches(9, noise=0.2)]
    result = fit(file, batches[:5], cross_validate=False)
    for batch in batches[5:]:
        result = add(file, result, batch)
        assert not signed or len(result.batches) == 1
    joint = fit(file, batches, cross_validate=False)
    print(drift(result, joint))
    assert drift(result, joint) < limit
    assert (result.cost, result.points) == (pytest.approx(joint.cost, rel=1e-2), joint.points)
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
        assert known < 2 * result.joint.batches
        if known in (10, 13, 20, 27, 40, 55):
            drifts.append(drift(result, fit(file, batches[:known], cross_validate=False)))
    return max(drifts), refits


def test_a_nonlinear_model_is_refitted_when_the_batches_have_doubled(tmp_path):
    worst, refits = follow(tmp_path, 0, 15)
    print(worst, refits)
    assert 1 <= len(refits) <= 4
    assert worst < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 4))
def test_it_stays_within_a_third_of_a_standard_error_up_to_55_batches(tmp_path, seed):
    worst, refits = follow(tmp_path, seed, 55)
    print(worst, refits)
    assert len(refits) <= 12  # of 48 updates
    assert worst < 0.3


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    file = haldane.reactor(tmp_path_factory.mktemp("update"), f"[fit]\nstarts = 1\n{haldane.STATED}")
    batches = haldane.batches(11)
    return file, batches, fit(file, batches[:10], cross_validate=False)


def part(batch, rows, running):
    series = {
        name: own._replace(times=own.times[rows], values=own.values[rows])
        for name, own in batch.series.items()
    }
    return replace(batch, series=series, running=running)


def test_a_running_batch_keeps_its_start_free_and_counts_each_sample_once(started, tmp_path):
    file, batches, result = started
    early = add(file, result, part(batches[10], slice(3), running=True))
    early.saved().save(tmp_path / "fit.json")
    later = fit(
        file, [part(batches[10], slice(2, None), running=False)], earlier=SavedFit.load(tmp_path / "fit.json")
    )
    at_once = add(file, result, batches[10])
    assert later.points == at_once.points == 11 * 39
    assert drift(later, at_once) < 0.01
    assert later.batches[0].initial == pytest.approx(at_once.batches[0].initial, abs=1e-4)
    assert later.batches[0].initial != pytest.approx(early.batches[0].initial, abs=1e-3)


def test_a_batch_that_is_given_again_counts_once_and_may_not_differ(started):
    file, batches, result = started
    assert add(file, result, *batches).points == 11 * 39
    with pytest.raises(InputError, match="another value of X at 0 h"):
        add(file, result, replace(batches[10], name="b0"))


def test_written_values_keep_a_saved_fit_and_another_model_refits_it(started, tmp_path):
    file, batches, result = started
    (copy := tmp_path / "copy.toml").write_text(file.read_text())
    result.write(copy)
    assert add(copy, result, batches[10]).parameters == add(file, result, batches[10]).parameters
    copy.write_text(copy.read_text().replace("K * X", "K * X * X"))
    assert "model or [fit] has changed" in add(copy, result, batches[10]).notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 2}, "newer release"), ({"pull": [1.0]}, "damaged"), ({"kind": "x"}, "no saved fit")],
)
def test_a_saved_fit_that_cannot_be_trusted_is_refused(started, tmp_path, change, message):
    (path := tmp_path / "fit.json").write_text(json.dumps(started[2].saved().model_dump() | change))
    with pytest.raises(InputError, match=message):
        SavedFit.load(path)
