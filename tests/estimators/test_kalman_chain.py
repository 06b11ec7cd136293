"""The polynomial chain, against its target and against the exactly discretised filter."""

import numpy as np
import pytest
from scipy.linalg import expm

from tests.support import cultures, scores
from tests.support.cultures import example, run


@pytest.mark.parametrize("seeds", [1, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("flow", ["behind", "ahead"])
@pytest.mark.parametrize(("order", "intensity"), [(1, 0.1), (2, 1)])
def test_accuracy(order, intensity, flow, seeds):
    assert scores.chain(order, intensity, seeds, flow) <= 0.013


def test_it_agrees_with_van_loans_discretisation():
    moments = cultures.watched_chemostat(0)[:120]
    text = example(
        "kalman_chain", ("order = 1", "order = 2\nspecies_noise = 0"), ("relative_sd = 0.02", "sd = 0.1")
    )
    # The states are X, S, z, z1 and a constant 1 for the feed.
    slope = np.array([[-0.15, 0, 1, 0, 0], [0, -0.15, -1, 0, 1.5], [0, 0, 0, 1, 0], [0] * 5, [0] * 5])
    both = expm(0.1 * np.block([[-slope, np.diag([0, 0, 0, 0.1, 0])], [np.zeros((5, 5)), slope.T]]))
    transition, sees = both[5:, 5:].T, np.eye(5)[:2]
    mean, covariance = np.array([2, 3, 0.4, 0, 1]), np.diag([1, 1, 1, 1, 0.0])
    for moment, cycle in zip(moments, run(text, moments), strict=True):
        mean, covariance = transition @ mean, transition @ (covariance @ transition.T + both[:5, 5:])
        gain = covariance @ sees.T @ np.linalg.inv(sees @ covariance @ sees.T + 0.01 * np.eye(2))
        mean = mean + gain @ ([moment.readings["X"], moment.readings["S"]] - sees @ mean)
        covariance = covariance - gain @ sees @ covariance
        if moment.time > 8:
            assert cycle.values["filter.growth_rate"] == pytest.approx(mean[2], abs=0.003)
            assert cycle.values["filter.growth_rate_sd"] == pytest.approx(covariance[2, 2] ** 0.5, rel=0.01)
