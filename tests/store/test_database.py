"""Opening a database: migrating it, or refusing it untouched."""

import subprocess
import sys

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from dilutio.core.errors import InputError
from dilutio.core.resources import shipped
from dilutio.store import Store, UnavailableError, Writer, location, schema
from dilutio.store.database import Database
from tests.store.rig import sql
from tests.support.waiting import free_port


def test_the_migrations_make_the_schema_that_the_code_expects(database):
    assert ScriptDirectory(str(shipped("migrations"))).get_current_head() == schema.REVISION
    opened = Database(database)
    with opened.reading() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": schema.VERSION_TABLE})
        assert compare_metadata(context, schema.metadata) == []
    opened.close()


STARTER = """
import sys, alembic.command
from pathlib import Path
from dilutio.store import Writer
print(flush=True)
input()
with Writer(sys.argv[1], Path(sys.argv[2])) as writer:
    writer.open(sys.argv[3])
"""


@pytest.mark.slow
def test_services_that_start_at_the_same_moment_migrate_once(database, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    starters = [
        subprocess.Popen([sys.executable, "-c", STARTER, database, tmp_path, name], **pipes)
        for name in "abcd"
    ]
    for starter in starters:
        starter.stdout.readline()
    for starter in starters:
        print(file=starter.stdin, flush=True)
    assert [(starter.communicate(timeout=120)[1], starter.returncode) for starter in starters] == [
        ("", 0)
    ] * 4
    assert sql(database, f"SELECT * FROM {schema.VERSION_TABLE}") == [(schema.REVISION,)]
    assert sql(database, "SELECT name FROM reactors ORDER BY name") == [(name,) for name in "abcd"]


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_database_from_a_newer_release_is_refused_untouched(database, tmp_path):
    with Store(database) as store:
        store.check()
    sql(database, f"UPDATE {schema.VERSION_TABLE} SET version_num = '0099'")
    before = files_in(tmp_path)
    with pytest.raises(InputError, match="from a newer release"):
        Writer(database, tmp_path)
    assert files_in(tmp_path) == before
    assert sql(database, f"SELECT * FROM {schema.VERSION_TABLE}") == [("0099",)]


def test_another_program_s_database_is_refused_untouched(database, tmp_path):
    sql(database, "CREATE TABLE events (theirs TEXT)")
    before = files_in(tmp_path)
    with pytest.raises(InputError, match="is no dilutio database"):
        Writer(database, tmp_path)
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("content", [b"\n", b"time,S\n0,0.1\n" * 100, b"PK\3\4" + bytes(5000)], ids=len)
def test_a_file_that_is_no_database_is_refused_untouched(tmp_path, content):
    (tmp_path / "run.csv").write_bytes(content)
    with pytest.raises(InputError, match="is no dilutio database"):
        Writer(tmp_path / "run.csv")
    assert files_in(tmp_path) == {"run.csv": content}


def test_paths_that_cannot_serve(tmp_path):
    for path, create, message in [
        (tmp_path, True, "is a folder"),
        (tmp_path / "no" / "a.db", True, "folder that does not exist"),
        (tmp_path / "a.db", False, "holds no dilutio database"),
    ]:
        with Store(path, create=create) as store, pytest.raises(InputError, match=message):
            store.check()
    assert files_in(tmp_path) == {}


def test_a_path_and_its_url_are_the_same_database(tmp_path):
    path = tmp_path / "μ #1?.db"
    with Store(str(path)) as store, Store(f"sqlite:///{path}") as same:
        store.tokens.create("ada", "viewer", "root")
        assert same.tokens.all() == store.tokens.all()
    assert list(files_in(tmp_path)) == [path.name]


@pytest.mark.parametrize(
    "url",
    [
        "mysql://u:hunter2@127.0.0.1:{port}/x",
        "postgresql:/u:hunter2@127.0.0.1:{port}/x",
        "postgresql://u:hunter2@127.0.0.1:port/x",
        "postgresql://u:a@hunter2@127.0.0.1:{port}/x",
        "host=127.0.0.1 password=hunter2",
        "u:hunter2@127.0.0.1/x",
    ],
)
def test_a_malformed_url_is_refused_without_its_password(url):
    with pytest.raises(InputError) as refusal:
        location.locate(url.format(port=free_port()))
    assert "hunter2" not in str(refusal.value)


def test_a_wrong_password_is_not_repeated(postgres):
    bare = postgres.url().replace(f":{postgres.password}", "")
    for url in (postgres.url().replace(postgres.password, "hunter2"), f"{bare}?password=hunter2"):
        with Store(url) as store, pytest.raises(UnavailableError, match="authentication failed") as refusal:
            store.check()
        assert "hunter2" not in f"{refusal.value} {store.name}"


def test_postgresql_without_its_driver_says_what_to_install(monkeypatch):
    monkeypatch.setattr(location, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"dilutio\[postgres\]"):
        location.locate("postgres://u@127.0.0.1/x")


def test_a_database_that_cannot_hold_every_unit_is_refused(postgres):
    sql(postgres.url(), "CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
    with Store(postgres.url("latin")) as store, pytest.raises(InputError, match="ENCODING 'UTF8'"):
        store.check()
