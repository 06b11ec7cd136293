"""What an operator changes, and what is refused."""

from datetime import datetime, timedelta, timezone

from tests.api.conftest import REACTOR, get, new_token, post, put, refusal
from tests.support.api import bearer
from tests.support.waiting import wait_for


def test_a_manual_output_reaches_the_plant(site, http):
    put(http, "mode", mode="auto")
    assert "only in manual" in refusal(http.put(f"{REACTOR}/output", json={"value": 0.1}), 409)
    assert put(http, "mode", mode="manual")["mode"] == "manual"
    assert "outside the limits" in refusal(http.put(f"{REACTOR}/output", json={"value": 0.4}), 422)
    assert put(http, "output", value=0.125)["manual_output"] == 0.125
    wait_for(lambda: site.plant.writes("DilutionSetpoint")[-1]["value"] == 0.125, "the write")


def test_the_audit_trail_says_who_changed_what_from_which_value(site, http):
    name, secret = new_token(site, "operator")
    put(http, "setpoint", value=0.13)
    assert http.put(f"{REACTOR}/setpoint", json={"value": 0.17}, headers=bearer(secret)).status_code == 200
    [event] = wait_for(lambda: [e for e in get(http, "events", kinds="setpoint") if e["actor"] == name])
    assert event["details"] == {"old": 0.13, "new": 0.17}


BAD_BODIES = {
    b'{"value": NaN}': "finite",
    b'{"value": -Infinity}': "finite",
    b'{"value": 1e999}': "finite",
    b'{"value": 1' + b"0" * 400 + b"}": "value",
    b'{"value": 1' + b"0" * 5000 + b"}": "JSON",
    b'{"value": true}': "must be a number",
    b'{"value": "0.2"}': "must be a number",
    b'{"value": null}': "must be a number",
    b'{"value": [0.2]}': "must be a number",
    b'{"value": 0,2}': "not JSON",
    b'{"value": 11}': "outside its range",
    b'{"value": 0.2, "unit": "mg/L"}': "unit: is unknown",
    b'{"value": 0.2, "value": 0.3}': "twice",
    b'{"value": 0.2, "\\ud800": 1}': "",
    b"{}": "value: is missing",
    b"0.2": "JSON object",
    b"": "needs a JSON body",
    b"\xff\xfe\xfd": "JSON",
    b"[" * 60_000: "JSON",
}


def test_a_bad_body_is_refused_and_changes_nothing(http):
    put(http, "setpoint", value=0.13)
    for body, hint in BAD_BODIES.items():
        assert hint in refusal(http.put(f"{REACTOR}/setpoint", content=body), 422), body[:40]
    assert "'auto'" in refusal(http.put(f"{REACTOR}/mode", json={"mode": "automatic"}), 422)
    assert get(http)["setpoint"] == 0.13


def test_a_body_is_json_as_curl_and_powershell_send_it(http):
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    for value, encoding in ((1, "utf-8"), (0.15, "utf-8-sig"), (0.13, "utf-16")):
        answer = http.put(
            f"{REACTOR}/setpoint", content=f'{{"value": {value}}}'.encode(encoding), headers=form
        )
        assert answer.json()["setpoint"] == value


def test_a_lab_sample_is_used_corrected_and_listed(http):
    drawn = datetime.fromisoformat(get(http)["now"]).replace(microsecond=0)
    elsewhere = drawn.astimezone(timezone(timedelta(hours=5, minutes=30)))
    assert post(http, "lab-samples", time=elsewhere.isoformat(), values={"X": 0.7})["used"]
    assert post(http, "lab-samples", time=drawn.isoformat(), values={"X": 0.07})["details"]["old"] == {
        "X": 0.7
    }
    assert not post(http, "lab-samples", time=(drawn - timedelta(days=2)).isoformat(), values={"X": 1})[
        "used"
    ]
    wait_for(lambda: get(http, "latest")["signals"]["X"]["value"] == 0.07)
    wait_for(lambda: not get(http, "lab-samples")[-1]["used"])
    [sample] = [
        s
        for s in get(http, "lab-samples")
        if abs(datetime.fromisoformat(s["time"]) - drawn).total_seconds() < 1
    ]
    assert (sample["values"], sample["corrected"]) == ({"X": 0.07}, True)


def test_a_bad_sample_is_refused(http):
    for body, hint in (
        ({"time": "2026-03-01T14:30:00"}, "no time zone"),
        ({"time": "01.03.2026 14:30"}, "no time"),
        ({"time": 1772375400}, "no time"),
        ({"time": "0001-01-01T00:00:00+01:00"}, "no time"),
        ({"time": "0026-03-01T14:30:00Z"}, "in the year 26"),
        ({"time": "2999-01-01T00:00:00Z"}, "in the future"),
        ({"values": {"x": 1}}, "Did you mean X?"),
        ({"values": {"X": "7,5"}}, "values.X: must be a number"),
        ({"values": {}}, "values"),
    ):
        assert hint in refusal(http.post(f"{REACTOR}/lab-samples", json={"values": {"X": 1}} | body), 422)


def test_additions_are_listed(http):
    post(http, "additions", volume=0.05, concentrations={"X": 0.5})
    assert "litres" in refusal(http.post(f"{REACTOR}/additions", json={"volume": -50}), 422)
    [addition] = wait_for(lambda: [found for found in get(http, "additions") if found["volume"] == 0.05])
    assert addition["concentrations"] == {"X": 0.5}


def test_a_run_has_its_own_constants_and_history(http):
    put(http, "mode", mode="auto")
    refusal(http.post(f"{REACTOR}/runs", json={"name": "second"}), 409)
    put(http, "mode", mode="manual")
    assert "k3" in refusal(http.post(f"{REACTOR}/runs", json={"name": "second", "constants": {"k3": 1}}), 422)
    post(http, "runs", name="second", constants={"k2": 80})
    assert (get(http)["run"], get(http, "description")["constants"]) == ("second", {"k2": 80})
    new, old = wait_for(lambda: (runs := get(http, "runs"))[0]["name"] == "second" and runs[:2])
    assert (new["constants"], new["end"], old["last_cycle"] + 1) == ({"k2": 80}, None, new["first_cycle"])
    before = get(http, "history", run=old["id"], signals="S", points=10_000)
    assert before["cycles"] == old["last_cycle"] - old["first_cycle"] + 1
    now = wait_for(lambda: get(http, "history", signals="S")["time"])
    assert now[0] > before["time"][-1]
    assert get(http, "history", run="second", signals="S")["time"][0] == now[0]


def test_an_alarm_is_acknowledged_and_shelved(site, http):
    def alarm():
        return next((found for found in get(http, "alarms") if found["name"] == "rich_feed"), None)

    site.plant.set("S_in", 3)
    try:
        assert wait_for(alarm).items() >= {"active": True, "acknowledged": False, "priority": "low"}.items()
        assert post(http, "alarms/rich_feed/acknowledge")["kind"] == "alarm_acknowledged"
        assert alarm()["acknowledged"]
        refusal(http.post(f"{REACTOR}/alarms/rich_feed/shelve", json={"hours": 25}), 422)
        assert post(http, "alarms/rich_feed/shelve", hours=24)["details"]["shelved"]
        post(http, "alarms/rich_feed/shelve", hours=0)
        assert alarm()["shelved_until"] is None
    finally:
        site.plant.set("S_in", 2)
    wait_for(lambda: alarm() is None, "the alarm to clear")
    refusal(http.post(f"{REACTOR}/alarms/rich_feed/acknowledge"), 404)
