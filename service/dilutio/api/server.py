"""The API process."""

import signal
from types import FrameType

import uvicorn

from dilutio.api.app import create_app
from dilutio.api.limits import Limits
from dilutio.runtime.settings import ApiSettings

#: Seconds for answers that are under way when the service stops.
_GRACE = 2


class Server(uvicorn.Server):
    """Serves on the launcher's socket, with TLS if there is a certificate."""

    def __init__(self, settings: ApiSettings, limits: Limits | None = None) -> None:
        self.app = create_app(settings, limits)
        config = uvicorn.Config(
            self.app,
            ssl_certfile=settings.service.tls_certificate,
            ssl_keyfile=settings.service.tls_key,
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            ws="none",
            lifespan="on",
            timeout_keep_alive=75,  # longer than clients keep an idle connection, so none sends into a closing one
            timeout_graceful_shutdown=_GRACE,
        )
        super().__init__(config)

    def stop(self) -> None:
        """End the streams, finish the answers that are under way, and return from `run`."""
        self.app.state.reactors.closing = self.should_exit = True

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        if sig != signal.SIGINT:  # a terminal sends that to all, and the launcher then stops us in order
            self.stop()
            super().handle_exit(sig, frame)


def serve(settings: ApiSettings) -> None:
    """Serve until SIGTERM."""
    Server(settings).run(sockets=[settings.listener])
