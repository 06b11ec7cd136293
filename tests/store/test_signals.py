"""A reactor file may change without losing what was stored."""

from datetime import datetime, timedelta

import pytest

from dilutio.core.signals import Quality
from dilutio.store import Writer
from tests.store.rig import START, Rig, bits, connect, reactor_file, replayed, sql, table


def record(database, folder, text, count, name="tank"):
    with Writer(database, folder) as writer:
        return Rig(writer, text, name).run(count).flush()


def test_signals_are_gained_lost_renamed_and_change_their_unit(database, store, tmp_path):
    first = reactor_file(a="g/L", b="%", old="")
    second = reactor_file(new="", a="mg/L", tail='[signals]\nb = { formula = "new + 1", unit = "%" }')
    rigs = [record(database, tmp_path, first, 2)]
    sql(database, "CREATE VIEW mine AS SELECT cycle, a FROM tank_history")
    rigs += [record(database, tmp_path, text, 2) for text in (second, second)]
    cycles = [cycle for rig in rigs for cycle in rig.cycles]
    a = [cycle.values["a"] for cycle in cycles]

    labels = [(signal.label, signal.current) for signal in store.signals("tank")]
    assert labels == [("new", True), ("a", True), ("b", True), ("a [g/L]", False), ("old", False)]
    chart = store.history("tank", ["a", "a [g/L]", "b"]).signals
    assert (chart["a"].unit, chart["a"].mean) == ("mg/L", [None, None, *a[2:]])
    assert chart["a [g/L]"].mean == a[:2] + [None] * 4
    assert chart["b"].mean == [cycle.values["b"] for cycle in cycles]
    assert replayed(store.export_journal("tank")) == bits(cycles)
    assert [(f.text, f.first_cycle, f.last_cycle) for f in store.files("tank")] == [
        (first, 1, 2),
        (second, 3, None),
    ]
    change = store.events("tank", kinds=["file"])[0].details
    assert (change["old"], change["new"], change["gained"], change["lost"]) == (
        1,
        2,
        ["new", "a"],
        ["a", "old"],
    )
    assert list(table(store.export_csv("tank", end=rigs[1].times[0]))[0])[5:] == ["b", "a [g/L]", "old"]
    # A view's column keeps its unit, and what users built on the view still works.
    query = 'SELECT file, a, "a [mg/L]" FROM tank_history WHERE cycle IN (2, 3) ORDER BY cycle'
    assert sql(database, query) == [(1, a[1], None), (2, None, a[2])]
    assert sql(database, "SELECT a FROM mine WHERE cycle = 1") == [(a[0],)]

    record(database, tmp_path, first, 1)
    assert [value is None for value in store.history("tank", ["a"]).signals["a"].mean] == [
        0,
        0,
        1,
        1,
        1,
        1,
        0,
    ]


@pytest.mark.slow
def test_a_thousand_signals(database, store, tmp_path):
    small = record(database, tmp_path, reactor_file(period="5 min", t0=""), 3)
    with Writer(database, tmp_path) as writer:
        derived = "[signals]\n" + "\n".join(f't{500 + i} = "2 * t{i}"' for i in range(500))
        rig = Rig(
            writer, reactor_file(period="5 min", tail=derived, **{f"t{i}": "" for i in range(500)})
        ).run(9)
        rig.step({"t59": -0.0, "t60": 1.0, "t499": 1.0}, statuses={"t499": Quality.UNCERTAIN})
        rig.flush()
    latest, last = store.latest("tank"), rig.cycles[-1]
    assert latest.values == last.values
    assert latest.qualities == {name: last.quality(name) for name in last.values}
    assert replayed(store.export_journal("tank")) == bits(small.cycles + rig.cycles)
    chart = store.history("tank", ["t999", "t0", "t500"], points=1)
    for name in ("t500", "t999"):
        assert chart.signals[name].max == [max(cycle.values[name] for cycle in rig.cycles)]
    assert sql(database, "SELECT t999 FROM tank_history WHERE cycle = 13") == [(2.0,)]
    assert sql(database, "SELECT t60, t999 FROM tank_quality WHERE cycle = 13") == [("good", "uncertain")]


def test_names_that_sql_would_confuse(database, store, tmp_path):
    text = reactor_file("R-1", S="g/L", s="%", mode="", order="")
    values = record(database, tmp_path, text, 1, "R-1").cycles[0].values
    names = ("r_1", "sqlite", "x" * 63)
    for name in names:
        record(database, tmp_path, reactor_file(name, a=""), 1, name)

    (row,) = sql(database, 'SELECT time, mode, "S", "s [%]", "mode []", "order" FROM r_1_history')
    time = datetime.fromisoformat(row[0]) if isinstance(row[0], str) else row[0]
    assert (time, *row[1:]) == (START + timedelta(seconds=10), "monitor", *values.values())
    for number, name in enumerate(names, start=2):
        assert sql(database, f"SELECT a FROM reactor{number}_{name[:40]}_history") == [(2.0,)]
    (line,) = table(store.export_csv("R-1"))
    assert (line["mode"], float(line["mode []"])) == ("monitor", values["mode"])


def test_a_range_of_time_in_a_view_is_found_by_an_index(database, tmp_path):
    record(database, tmp_path, reactor_file(a=""), 1)
    explain, since = "EXPLAIN QUERY PLAN", "time_us BETWEEN 1 AND 2"
    if database.startswith("postgresql:"):
        explain, since = "EXPLAIN", "time BETWEEN '2026-03-01T08:00Z' AND '2026-03-01T09:00Z'"
    with connect(database) as connection:
        if explain == "EXPLAIN":
            connection.execute("SET enable_seqscan = off")  # the table is tiny
        for view in ("history", "1min", "10min"):
            plan = connection.execute(f"{explain} SELECT a FROM tank_{view} WHERE {since}").fetchall()
            assert "_1_0_time" in str(plan)
