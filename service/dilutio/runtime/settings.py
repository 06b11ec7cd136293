"""What the service is started with, and the part of it that the API process is given."""

import socket
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

LOOPBACK = "127.0.0.1"
KEY_BYTES = 32

LogFormat = Literal["text", "json"]
LogLevel = Literal["debug", "info", "warning", "error"]


@dataclass(frozen=True, kw_only=True)
class ServiceSettings:
    """The flags of `dilutio run`."""

    files: tuple[Path, ...]
    #: A SQLite file or a URL, which may hold a password.
    database: str = field(repr=False)
    host: str = LOOPBACK
    #: 0 picks a free port.
    port: int = 8000
    #: Each replaces the constant of that name in every file that has one.
    constants: dict[str, float] = field(default_factory=dict)
    #: Replaces the OPC UA endpoint of every file.
    endpoint: str | None = None
    #: Valid beside the tokens in the database, and never stored.
    operator_token: str | None = field(default=None, repr=False)
    tls_certificate: Path | None = None
    tls_key: Path | None = None
    #: Further names that a request's `Host` may have.
    allowed_hosts: tuple[str, ...] = ()
    #: Hours for which history is kept; None keeps all of it.
    retention: float | None = None
    log_format: LogFormat = "text"
    log_level: LogLevel = "info"
    #: For the spill and the locks of a PostgreSQL database; None is the user's own. SQLite has them beside it.
    state_folder: Path | None = None


class ControlAddress(NamedTuple):
    """Where the control process listens on this machine, and the key that it asks for."""

    port: int
    key: bytes


@dataclass(frozen=True, kw_only=True)
class ApiSettings:
    """The argument of the API's entry point, `serve(settings)`.

    That is called in a process of its own, with logging set up, once the database is migrated and the control
    process answers. It serves until SIGTERM. The launcher ends the process when the command is gone.
    """

    service: ServiceSettings
    #: Bound, for the API to listen on. The launcher keeps it open, so the port survives a restart of the API.
    listener: socket.socket
    #: Whether only this machine can reach `listener`.
    loopback: bool
    control: ControlAddress = field(repr=False)
