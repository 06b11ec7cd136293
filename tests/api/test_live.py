"""Reactors as they are now, and the service's own routes."""

import json
import socket
from datetime import datetime, timedelta
from itertools import islice

from prometheus_client.parser import text_string_to_metric_families

from dilutio.runtime.settings import ControlAddress
from tests.api.conftest import REACTOR, get, put, refusal
from tests.support.api import TOKEN, client


def messages(answer):
    """The name and the data of each server-sent event."""
    name = "message"
    for line in answer.iter_lines():
        if line.startswith("event: "):
            name = line.removeprefix("event: ")
        elif line.startswith("data: "):
            yield name, json.loads(line.removeprefix("data: "))
            name = "message"


def test_a_reactor_and_its_last_cycle(http):
    put(http, "setpoint", value=0.13)
    listed = http.get("/api/v1/reactors").json()[0]
    assert listed.items() >= {"name": "digester", "connected": True, "setpoint": 0.13, "local": True}.items()
    assert listed.keys() == get(http).keys()
    latest = get(http, "latest")
    assert latest["time"].endswith("Z")
    assert latest["signals"]["S_in"] == {"value": 2.0, "unit": "g/L", "quality": "good"}


def test_the_description_has_what_a_page_is_laid_out_from(http):
    description = get(http, "description")
    assert (description["controlled"], description["applied"]) == ("S", "D")
    assert (description["setpoint_range"], description["output_limits"]) == ([0, 10], [0, 0.39])
    assert description["key_signals"] == ["S", "D", "growth.mu", "growth.X"]
    signals = {signal["name"]: signal for signal in description["signals"]}
    assert list(signals) == list(get(http, "latest")["signals"])
    assert (signals["growth.X"]["estimates"], signals["Y"]["range"]) == ("X", [0, 20])
    summary = http.get("/api/v1/overview").json()[0]
    assert [key["name"] for key in summary["key_values"] if key["controlled"]] == ["S"]


def test_the_stream_has_every_cycle_once_and_nothing_else(http):
    with http.stream("GET", f"{REACTOR}/stream") as answer:
        assert answer.headers["content-type"].startswith("text/event-stream")
        put(http, "setpoint", value=0.14)
        names, cycles = zip(*islice(messages(answer), 6), strict=True)
    assert set(names) == {"message"}
    assert [cycle["cycle"] - cycles[0]["cycle"] for cycle in cycles] == list(range(6))
    first, second = (datetime.fromisoformat(cycle["time"]) for cycle in cycles[:2])
    assert second - first == timedelta(minutes=6)


def test_the_whole_stream_has_events_and_then_the_state(http):
    with http.stream("GET", f"{REACTOR}/stream?all=true") as answer:
        heard = messages(answer)
        assert isinstance(next(data for name, data in heard if name == "alarms"), list)
        put(http, "setpoint", value=0.15)
        event = next(data for name, data in heard if name == "event" and data["kind"] == "setpoint")
        assert (event["details"]["new"], event["actor"]) == (0.15, "operator (env)")
        assert next(data for name, data in heard if name == "reactor")["setpoint"] == 0.15


def test_a_stream_ends_cleanly_when_the_service_stops(site):
    with (
        site.another_api() as api,
        client(api.url) as http,
        http.stream("GET", f"{REACTOR}/stream") as answer,
    ):
        heard = messages(answer)
        first = next(heard)[1]["cycle"]
        api.stop()
        assert all(data["cycle"] > first for _, data in heard)


def test_metrics_of_both_processes_are_one_document(http):
    get(http, "latest")
    families = list(text_string_to_metric_families(http.get("/metrics").text))
    names = [family.name for family in families]
    assert len(set(names)) == len(names)
    assert "dilutio_cycle_lateness_seconds" in names
    requests = families[names.index("dilutio_http_requests")].samples
    assert {"route": "get_latest", "status": "200"} in [sample.labels for sample in requests]


def test_without_control_the_present_is_503_and_the_past_is_served(site):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        control = ControlAddress(closed.getsockname()[1], bytes(32))
        with site.another_api(control=control) as api, client(api.url, TOKEN) as http:
            for path in ("/readyz", "/metrics", "/api/v1/reactors", f"{REACTOR}/latest", f"{REACTOR}/stream"):
                assert "control process" in refusal(http.get(path), 503)
            refusal(http.put(f"{REACTOR}/mode", json={"mode": "monitor"}), 503)
            assert http.get("/healthz").is_success
            assert get(http, "history", run=1)["cycles"] > 0


def test_unknown_things_are_named(http):
    for route in (
        "",
        "/latest",
        "/description",
        "/history",
        "/export",
        "/stream",
        "/events",
        "/alarms",
        "/runs",
    ):
        assert "Did you mean digester?" in refusal(http.get(f"/api/v1/reactors/digestor{route}"), 404)
    refusal(http.put("/api/v1/reactors/digestor/mode", json={"mode": "auto"}), 404)
    assert "/docs" in refusal(http.get("/api/v2/reactors"), 404)
    refusal(http.get("/static/none.js"), 404)
    wrong = http.delete(f"{REACTOR}/mode")
    refusal(wrong, 405)
    assert wrong.headers["allow"] == "PUT"


def test_every_answer_is_typed_in_the_openapi_document(http):
    document = http.get("/openapi.json").json()
    assert "HTTPValidationError" not in document["components"]["schemas"]
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            for status, response in operation["responses"].items():
                assert all(content["schema"] for content in response["content"].values()), path
                assert (int(status) >= 400) == ("application/problem+json" in response["content"]), path
            assert method == "get" or operation["security"] == [{"token": []}]
