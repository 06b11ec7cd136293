"""What was stored comes back: as a journal that replays to the same bits, and as CSV."""

import math
from itertools import count

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dilutio.core.errors import InputError
from dilutio.core.signals import Quality
from dilutio.store import Writer, entries
from tests.store.rig import DIGESTER, START, Rig, bits, entries_of, reactor_file, replayed, table


def test_any_readings_and_statuses_come_back_to_the_bit(writer, store):
    ranged = 'c = { node = "nsu=urn:t;s=c", range = [-1, 1], max_jump = 0.5 }\n[signals]\nratio = "a / c"'
    rig, names = Rig(writer, reactor_file(a="", b="", tail=ranged)), count()
    tags = st.sampled_from("abc")
    numbers = st.sampled_from([0.0, -0.0, 1.0, 2.0**53, 5e-324, None]) | st.floats()
    inputs = st.tuples(
        st.dictionaries(tags, numbers), st.dictionaries(tags, st.sampled_from(Quality)), st.booleans()
    )

    @settings(max_examples=20)
    @given(st.lists(inputs, min_size=10, max_size=20))
    def holds(steps):
        rig.command("start_run", name=(name := f"run {next(names)}"))
        for readings, statuses, permissive in steps:
            rig.step(readings, statuses=statuses, permissive=permissive)
        rig.flush()
        cycles = rig.cycles[-len(steps) :]
        assert replayed(store.export_journal("tank", run=name)) == bits(cycles)
        for row, cycle in zip(table(store.export_csv("tank", run=name, quality=True)), cycles, strict=True):
            for signal, value in cycle.values.items():
                assert (float(row[signal]) if row[signal] else None) == value
                assert row[f"{signal}:quality"] == cycle.quality(signal)

    holds()


def test_everything_a_run_and_a_range_each_replay_alone(database, store, tmp_path, monkeypatch):
    monkeypatch.setattr(entries, "PAGE_VALUES", 1000)
    monkeypatch.setattr(entries, "_PAGE_ENTRIES", 3)
    with Writer(database, tmp_path) as writer:
        one = Rig(writer, DIGESTER).run(50)
        one.command("set_setpoint", value=0.2)
        one.command("set_setpoint", value=0.15)
        one.run(20).command("set_mode", mode="manual")
        one.command("set_output", value=0.12)
        one.run(10).command("start_run", name="second", constants={"gas_yield": 60})
        one.command("add_lab_sample", time=one.engine.time + 1e-3, values={"X": 0.07})
        one.run(320).flush()  # and no checkpoint at the end, as after a crash
    with Writer(database, tmp_path) as writer:
        two = Rig(writer, DIGESTER + "\n# edited").run(30)
        two.command("start_run", name="third")
        two.run(5).flush()
    cycles, times = bits(one.cycles + two.cycles), one.times + two.times

    assert two.cycles[0].number == 401
    assert replayed(store.export_journal("tank")) == cycles
    assert replayed(store.export_journal("tank", run=1)) == cycles[:80]
    assert replayed(store.export_journal("tank", run="second")) == cycles[80:430]
    assert replayed(store.export_journal("tank", run="3")) == cycles[430:]
    assert replayed(store.export_journal("tank", start=times[100], end=times[200])) == cycles[80:200]
    assert replayed(store.export_journal("tank", end=START)) == []
    commands = [entry for entry in entries_of(store.export_journal("tank", run=1)) if entry["op"] != "step"]
    assert [(entry["op"], entry["_actor"]) for entry in commands] == [
        ("load", "service"),
        *((op, "ada") for op in ("set_setpoint", "set_setpoint", "set_mode", "set_output")),
    ]
    assert [(run.name, run.constants, run.first_cycle, run.last_cycle) for run in store.runs("tank")] == [
        ("", {}, 1, 80),
        ("second", {"gas_yield": 60}, 81, 430),
        ("third", {}, 431, None),
    ]
    rows = table(store.export_csv("tank", ["S"], start=times[69], end=times[82]))
    assert [int(row["cycle"]) for row in rows] == list(range(70, 83))
    assert [(row["mode"], row["run"]) for row in (rows[0], rows[-1])] == [("auto", ""), ("manual", "second")]
    assert [float(row["time_h"]) for row in rows[-3:]] == pytest.approx([79 / 360, 0, 1 / 360])


def test_text_stays_text_in_a_spreadsheet(writer, store):
    rig = Rig(writer)
    rig.command("start_run", actor="@ada", name='=1+1,"μ"')
    rig.step({"a": -1.5})
    rig.recorder.events([("note", "-2+3\nmore", {})], rig.time)
    rig.flush()
    (row,) = table(store.export_csv("tank"))
    assert (row["run"], row["a"], row["time"]) == ('\'=1+1,"μ"', "-1.5", "2026-03-01T08:00:17.250000Z")
    started, note = table(store.export_events("tank", run=2))
    assert (started["actor"], note["message"]) == ("'@ada", "'-2+3\nmore")


def test_a_value_that_is_not_finite_is_stored_as_bad(writer, store):
    rig = Rig(writer)
    cycle = rig.engine.step(1.0, {})._replace(values={"a": math.inf, "b": math.nan}, doubts={})
    rig.recorder.cycle(cycle, rig.time)
    rig.flush()
    latest = store.latest("tank")
    assert (latest.values, latest.qualities) == (dict.fromkeys("ab"), dict.fromkeys("ab", Quality.BAD))


def test_a_run_name_that_repeats_is_not_guessed(writer, store):
    rig = Rig(writer)
    for _ in range(2):
        rig.command("start_run", name="F4")
    rig.flush()
    with pytest.raises(InputError, match="Give the number of one: 2, 3"):
        store.export_csv("tank", run="F4")
