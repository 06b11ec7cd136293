"""`[webhook]`."""

from dilutio.core.settings import Settings


class Webhook(Settings):
    """Where alarms are sent."""
