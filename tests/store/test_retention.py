from datetime import timedelta

import pytest

from dilutio.core.errors import InputError, JobError
from dilutio.store import Writer, entries, retention
from tests.store.rig import DIGESTER, START, Rig, bits, replayed, sql, table
from tests.support.waiting import wait_for

SLOW = DIGESTER.replace('"10 s"', '"30 min"')


def test_old_days_go_and_the_rest_still_replays(database, store, tmp_path, monkeypatch):
    monkeypatch.setattr(retention, "_SLICE", 20)
    monkeypatch.setattr(entries, "PAGE_VALUES", 500)
    with Writer(database, tmp_path) as writer:
        rig = Rig(writer, SLOW).run(10)
        rig.command("set_setpoint", value=0.2)
        rig.run(5 * 48 - 10).flush()
    overtaken = store.export_csv("tank")
    next(overtaken), next(overtaken)
    assert store.history("tank").cycles == 240  # retention is off by default

    # The last cycle is at 08:00 on 6 March, so the history may begin just after midnight on the 4th.
    first = next(i for i, time in enumerate(rig.times) if time.day == 4) + 1
    with Writer(database, tmp_path, keep_hours=48, interval=0.05) as writer:
        Rig(writer, SLOW)
        wait_for(lambda: sql(database, "SELECT min(cycle) FROM tank_history") == [(first + 1,)])
    kept = rig.cycles[first:]
    assert (
        replayed(store.export_journal("tank")) == replayed(store.export_journal("tank", run=1)) == bits(kept)
    )
    assert (
        len(table(store.export_csv("tank")))
        == store.history("tank", start=START, points=9).cycles
        == len(kept)
    )
    assert sql(database, "SELECT min(cycle) FROM journal") == [(first,)]
    assert sql(database, "SELECT count(*) FROM tank_1min") == [(len(kept) - 1,)]
    assert store.events("tank", kinds=["setpoint"])
    assert store.events("tank", kinds=["retention"])[0].details["new"] == first + 1
    with pytest.raises(JobError, match="Export again"):
        list(overtaken)


def test_a_clock_that_jumps_years_ahead_costs_no_history(writer, store):
    rig = Rig(writer, SLOW).run(40)
    rig.step(jump=timedelta(days=3000).total_seconds())
    rig.run(2).flush()
    with store._database.writing() as connection:
        assert not retention.trim_slice(connection, "tank", 24)
    rig.step(jump=-timedelta(days=3000).total_seconds())
    rig.run(50).flush()
    with store._database.writing() as connection:
        while retention.trim_slice(connection, "tank", 24):
            pass
    assert store.history("tank").cycles == 50


def test_less_than_a_day_is_refused(tmp_path):
    with pytest.raises(InputError, match="at least 24 h"):
        Writer(tmp_path / "a.db", keep_hours=0)
