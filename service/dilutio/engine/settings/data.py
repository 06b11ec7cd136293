"""`[data]`, and the columns that tags and lab values read in recorded runs."""

from dilutio.core.settings import Field, Settings


class Recorded(Settings):
    """What ties a tag or a lab value to a recorded run."""

    column: str | None = Field(default=None, description="Its column. Default: its name.")


class Data(Settings):
    """How recorded runs are read."""
