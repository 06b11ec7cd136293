"""Times as they are stored: whole microseconds since 1970, in UTC."""

from datetime import UTC, datetime, timedelta

from dilutio.core.errors import InputError

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TICK = timedelta(microseconds=1)


def to_stamp(time: datetime) -> int:
    """The stamp of a time that knows its zone."""
    if time.utcoffset() is None:
        raise InputError(f"The time {time.isoformat()} has no zone. Add Z for UTC, or an offset like +01:00.")
    return (time - _EPOCH) // _TICK


def from_stamp(stamp: int) -> datetime:
    """The time of a stamp, in UTC."""
    return _EPOCH + stamp * _TICK


def iso(stamp: int) -> str:
    """A stamp in ISO 8601, always of the same length."""
    return from_stamp(stamp).isoformat(timespec="microseconds")[:-6] + "Z"
