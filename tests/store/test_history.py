"""Charts, against plain arithmetic on the cycles."""

import random
import sys
from bisect import bisect_right
from datetime import UTC, datetime, timedelta
from statistics import fmean

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dilutio.core.errors import InputError
from dilutio.store import NotFoundError, Writer, history
from tests.store.rig import START, Rig, reactor_file, sql


def check(chart, cycles, points):
    """`cycles` are the (time, value) pairs that the chart should stand for."""
    cycles = sorted(cycles, key=lambda cycle: cycle[0])
    series = chart.signals["a"]
    assert chart.cycles == len(cycles)
    assert len(chart.time) <= points
    if len(cycles) <= points:
        assert chart.resolution is None
        assert chart.time == [time for time, _ in cycles]
        assert series.mean == series.min == series.max == [value for _, value in cycles]
        return
    assert chart.time == sorted(set(chart.time))
    assert chart.time[0] == cycles[0][0]
    groups = [[] for _ in chart.time]
    for time, value in cycles:
        point = bisect_right(chart.time, time) - 1
        assert (time - chart.time[point]).total_seconds() < chart.resolution
        groups[point] += [] if value is None else [value]
    assert series.min == [min(group, default=None) for group in groups]
    assert series.max == [max(group, default=None) for group in groups]
    assert series.mean == [pytest.approx(fmean(group), rel=1e-12) if group else None for group in groups]


def test_any_range_is_exact_whatever_the_clock_did(writer, store, monkeypatch):
    monkeypatch.setattr(history, "_PAGE", 700)
    dice, rig = random.Random(1), Rig(writer)
    jumps = {400: -1500, 401: -3, 700: 5000, 900: -25, 1100: -12.5}
    for index in range(1300):
        if index in (333, 1001):
            rig.command("start_run", name=f"from {index}")
        dark = 500 <= index < 620 or dice.random() < 0.05
        rig.step({} if dark else {"a": dice.lognormvariate(0, 2)}, jump=jumps.get(index, 0))
        if dice.random() < 0.01:
            rig.secure()
    rig.flush()
    cycles = [(time, cycle.values["a"]) for time, cycle in zip(rig.times, rig.cycles, strict=True)]
    runs = {None: cycles, 1: cycles[:333], "from 333": cycles[333:1001], 3: cycles[1001:]}
    edges = st.sampled_from(rig.times) | st.integers(-9, 300).map(
        lambda minutes: START.replace(second=0, microsecond=0) + timedelta(minutes=minutes)
    )

    @settings(max_examples=80)
    @given(edges, edges, st.sampled_from([1, 2, 3, 7, 30, 100, 400, 2000]), st.sampled_from(list(runs)))
    def holds(one, other, points, run):
        start, end = sorted((one, other))
        chart = store.history("tank", ["a"], start=start, end=end, run=run, points=points)
        check(chart, [cycle for cycle in runs[run] if start <= cycle[0] < end], points)

    holds()
    for points in (5, 40, 298, 299):
        check(store.history("tank", ["a"], points=points), runs[3], points)
        check(store.history("tank", ["a"], run="from 333", points=points), runs["from 333"], points)
        check(
            store.history("tank", ["a"], start=datetime.min.replace(tzinfo=UTC), points=points),
            cycles,
            points,
        )


def test_a_spike_of_one_cycle_is_in_every_rollup_and_a_restart_splits_no_minute(database, store, tmp_path):
    for first in (0, 93):
        with Writer(database, tmp_path) as writer:
            rig = Rig(writer)
            for index in range(first, first + 93):
                rig.step({"a": 50.0 if index == 91 else 0.1})
            rig.flush()
    assert sorted(store.history("tank", ["a"], points=2).signals["a"].max) == [0.1, 50]
    minutes = sql(database, 'SELECT cycles, a, "a:min", "a:max", b FROM tank_1min ORDER BY time')
    assert minutes[1:15] + minutes[16:] == [(6, 0.1, 0.1, 0.1, None)] * 29
    assert minutes[15] == (6, pytest.approx(50.5 / 6), 0.1, 50, None)
    assert sql(database, 'SELECT cycles, "a:max" FROM tank_10min ORDER BY time') == [
        (59, 0.1),
        (60, 50),
        (60, 0.1),
    ]


def test_extreme_values_and_a_plant_clock_centuries_ahead(writer, store):
    rig, huge = Rig(writer), sys.float_info.max
    rig.step({"a": huge, "b": 5e-324}, jump=1e10)
    for _ in range(150):
        rig.step({"a": huge, "b": 5e-324})
    rig.flush()
    chart = store.history("tank", points=3)
    assert chart.time[0] == rig.times[0]
    assert (set(chart.signals["a"].mean), set(chart.signals["b"].mean)) == ({huge}, {5e-324})


def test_a_chart_has_at_least_half_the_points(writer, store):
    Rig(writer, reactor_file(period="1 s", a="")).run(2000).flush()
    for points in (3, 6, 8, 33, 34, 67, 70, 1999):
        assert points / 2 <= len(store.history("tank", points=points).time) <= points


def test_bad_questions_are_refused(writer, store):
    Rig(writer).flush()
    assert store.history("tank").time == []
    assert store.latest("tank") is None
    for name in ("tanc", "\0", "\ud800", "tank'; --"):
        with pytest.raises(NotFoundError, match="has no reactor"):
            store.history(name)
    for arguments, message in [
        ({"signals": ["A"]}, "Did you mean a"),
        ({"signals": ["a"] * 101}, "at most 100"),
        ({"points": 0}, "from 1 to"),
        ({"run": 10**30}, "has no run"),
        ({"start": START.replace(tzinfo=None)}, "has no zone"),
        ({"start": START, "end": START - timedelta(1)}, "after the end"),
    ]:
        with pytest.raises(InputError, match=message):
            store.history("tank", **arguments)
