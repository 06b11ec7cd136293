import io
from typing import NamedTuple

import pytest

from dilutio.cli.app import main
from tests.opcua.conftest import _no_settings_from_outside, device, server  # noqa: F401


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def dilutio(tmp_path, monkeypatch, capsys):
    """Runs a command in `tmp_path`, within this process: a new one would take a second to import."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, typed=""):
        monkeypatch.setattr("sys.argv", ["dilutio", *map(str, arguments)])
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        with pytest.raises(SystemExit) as ended:
            main()
        return Result(ended.value.code, *capsys.readouterr())

    return run
