"""Where a database is: what a user typed, checked, and a form of it that is safe to show."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from dilutio.core.errors import InputError

_FORMS = "Give the path of a SQLite file, or postgresql://USER:PASSWORD@HOST:PORT/DATABASE."
_ESCAPES = "In a password, write @ as %40, / as %2F, ? as %3F and # as %23, or set PGPASSWORD instead."


class Location(NamedTuple):
    url: URL
    #: For messages. It has no password.
    shown: str
    #: The SQLite file; None for PostgreSQL.
    path: Path | None

    @property
    def files(self) -> list[Path]:
        """The SQLite file and those that belong to it, which no output may replace."""
        return [Path(f"{self.path}{end}") for end in ("", "-wal", "-shm", ".spill") if self.path]

    def scrub(self, message: str) -> str:
        """A driver's message without the password, should it have quoted it."""
        for secret in (self.url.password, self.url.query.get("password"), self.url.query.get("sslpassword")):
            if isinstance(secret, str) and secret:
                message = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", message)
        return message


def locate(database: str | Path) -> Location:
    """Read a path or a URL. No error repeats a URL, as it may hold a password."""
    if isinstance(database, Path):
        return _file(database)
    text = database.strip()
    scheme, separator, rest = text.partition("://")
    scheme = scheme.lower().partition("+")[0]
    if separator and scheme in ("postgresql", "postgres"):
        return _server(rest)
    if separator and scheme == "sqlite" and rest.startswith("/"):
        text = unquote(rest[1:])
    elif separator or re.search(r"^postgres(ql)?:|:.*@|\b(password|dbname)=", text, re.IGNORECASE):
        raise InputError.at("--database", f"is no database that dilutio can use. {_FORMS}")
    if text in ("", ":memory:"):
        raise InputError.at("--database", f"names no file. {_FORMS}")
    return _file(Path(text))


def _file(path: Path) -> Location:
    whole = path.expanduser().resolve()
    return Location(URL.create("sqlite", database=str(whole)), str(path), whole)


def _server(rest: str) -> Location:
    try:
        url = make_url(f"postgresql+psycopg://{rest}")
    except (ArgumentError, ValueError):
        url = None
    if url is None or "@" in f"{url.host}{url.database}" or (rest.count("@") > 1 and url.password):
        raise InputError.at("--database", f"is not a well-formed URL. {_FORMS} {_ESCAPES}")
    if find_spec("psycopg") is None:
        raise InputError.at("--database", 'PostgreSQL needs a driver. Run: pip install "dilutio[postgres]"')
    shown = URL.create("postgresql", url.username, None, url.host, url.port, url.database)
    return Location(url, shown.render_as_string(), None)
