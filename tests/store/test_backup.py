import threading

import pytest

from dilutio.core.errors import InputError, JobError
from dilutio.store import Store, Writer, back_up, restore
from tests.store.rig import DIGESTER, Rig, bits, contents, reactor_file, replayed, sql


@pytest.mark.parametrize("into", ["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def test_a_restored_backup_holds_everything_and_goes_on(database, writer, store, tmp_path, into, request):
    target = request.getfixturevalue("postgres_url") if into == "postgresql" else tmp_path / "new.db"
    Rig(writer, reactor_file("wide", **{f"t{i}": "" for i in range(70)}), "wide").run(8)
    rig = Rig(writer, DIGESTER).run(130)
    rig.command("set_setpoint", value=0.2)
    rig.flush()
    store.tokens.create("ada", "operator", "root")

    back_up(database, tmp_path / "backup.db")
    saved = (tmp_path / "backup.db").read_bytes()
    restore(tmp_path / "backup.db", target)

    assert (tmp_path / "backup.db").read_bytes() == saved
    assert [path.name for path in tmp_path.glob("*backup*")] == ["backup.db"]
    with Store(target) as restored:
        assert contents(restored) == contents(store)
        with Writer(target, tmp_path / "elsewhere") as successor:
            resumed = Rig(successor, DIGESTER).run(10)
            resumed.command("set_setpoint", value=0.1)
            resumed.flush()
        assert replayed(restored.export_journal("tank")) == bits(rig.cycles + resumed.cycles)
    assert sql(target, "SELECT count(*) FROM tank_history") == [(140,)]
    with pytest.raises(Exception, match="append-only"):
        sql(target, "DELETE FROM events")
    with pytest.raises(InputError, match="already"):
        restore(tmp_path / "backup.db", target)


def test_a_backup_taken_while_cycles_arrive_is_of_one_moment(database, writer, tmp_path):
    rig, done = Rig(writer).run(1).flush(), threading.Event()

    def control():
        while not done.wait(0.005):
            rig.run(3).secure()

    thread = threading.Thread(target=control)
    thread.start()
    try:
        for _ in range(2):
            back_up(database, tmp_path / "backup.db", overwrite=True)
    finally:
        done.set()
        thread.join()
    with Store(tmp_path / "backup.db", create=False) as copy:
        last = copy.reactor("tank").cycle
        assert replayed(copy.export_journal("tank")) == bits(rig.cycles[:last])
    assert sql(tmp_path / "backup.db", "SELECT count(*) FROM tank_history") == [(last,)]


def test_nothing_of_value_is_overwritten_and_a_damaged_backup_is_refused(tmp_path):
    path, backup = tmp_path / "a.db", tmp_path / "backup.db"
    with Writer(path) as writer, Writer(tmp_path / "other.db"):
        Rig(writer).run(200).flush()
        for out in ("a.db", "a.db-wal", "a.db.spill", "other.db"):
            with pytest.raises(InputError, match="Name another file"):
                back_up(path, tmp_path / out, overwrite=True)
        backup.write_text("[reactor]")
        with pytest.raises(InputError, match="exists already"):
            back_up(path, backup)
        assert backup.read_text() == "[reactor]"
        back_up(path, backup, overwrite=True)
    backup.write_bytes(backup.read_bytes()[:-8192])
    with pytest.raises((InputError, JobError), match=r"damaged|malformed"):
        restore(backup, tmp_path / "new.db")
    assert not (tmp_path / "new.db").exists()
