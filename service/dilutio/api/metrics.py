"""The API process's own metrics. They are served after those of the control process."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from starlette.types import Scope


class Metrics:
    """Labels hold a route's name, never its address, so that a client cannot make more of them."""

    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        self._requests = Counter(
            "dilutio_http_requests", "Requests answered.", ("route", "status"), registry=registry
        )
        self._seconds = Histogram(
            "dilutio_http_request_seconds",
            "Time until an answer begins.",
            ("route",),
            buckets=(0.005, 0.025, 0.1, 0.25, 1, 5),
            registry=registry,
        )
        self.streams = Gauge("dilutio_http_streams", "Streams that are open.", registry=registry)

    def count(self, scope: Scope, status: int, seconds: float) -> None:
        route = getattr(scope.get("route"), "name", None) or "other"
        self._requests.labels(route, status).inc()
        self._seconds.labels(route).observe(seconds)

    def text(self) -> bytes:
        return generate_latest(self._registry)
