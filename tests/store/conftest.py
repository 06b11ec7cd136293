import pytest

from dilutio.store import Store, Writer
from tests.support.postgres import database, postgres, postgres_url  # noqa: F401


@pytest.fixture
def store(database):  # noqa: F811
    with Store(database) as store:
        yield store


@pytest.fixture
def writer(database, tmp_path):  # noqa: F811
    with Writer(database, tmp_path, interval=0.05) as writer:
        yield writer
