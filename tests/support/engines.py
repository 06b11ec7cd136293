"""Small reactors for tests of the engine and its blocks."""

import json

import pytest
import tomlkit

from dilutio import Engine, InputError
from tests.support.needs import EXAMPLES

#: The digester's readings at its steady state.
STEADY = {"S": 0.13, "Y": 0.5046, "S_in": 2.0, "D": 0.0981}


def digester_text(**changes):
    """The digester's file with keys changed, as in `actuator__max_rate=0.1`. None removes one."""
    document = tomlkit.parse((EXAMPLES / "chemostat.toml").read_text(encoding="utf-8")).unwrap()
    for path, value in changes.items():
        *tables, key = path.split("__")
        table = document
        for name in tables:
            table = table.setdefault(name, {})
        if value is None:
            del table[key]
        else:
            table[key] = value
    return tomlkit.dumps(document)


def digester(**changes):
    return Engine(digester_text(**changes))


def reactor(tags, period="6 min", **sections):
    """An engine with these tags, given as names or as a table, and these further sections."""
    tags = tags if isinstance(tags, dict) else {name: {} for name in tags.split()}
    sections["reactor"] = {"name": "test", "period": period} | sections.get("reactor", {})
    return Engine(tomlkit.dumps({"tags": tags, **sections}))


def block(kind, tags, period="6 min", sections=None, **settings):
    """An engine whose one estimator is called `b`."""
    return reactor(tags, period, estimators={"b": {"kind": kind, **settings}}, **(sections or {}))


def faults(build, *arguments, **keywords):
    """What a wrong file is told, by place."""
    with pytest.raises(InputError) as error:
        build(*arguments, **keywords)
    return {fault.place: fault.message for fault in error.value.faults}


def advance(engine, cycles=1, permissive=True, **readings):
    """The last of some cycles of the digester, whose pump follows unless `D` is given."""
    for _ in range(cycles):
        time = 0.0 if engine.time is None else engine.time + engine.period
        command = engine.checkpoint()["supervisor"]["command"]
        applied = {} if command is None else {"D": command}
        cycle = engine.step(time, STEADY | applied | readings, permissive)
    return cycle


def active(engine):
    return {alarm.name: alarm for alarm in engine.alarms if alarm.active}


def resumed(engine, text=None):
    """A new engine that goes on from this one's checkpoint, as it comes back from JSON."""
    successor = Engine(text or engine.plan.text)
    successor.restore(json.loads(json.dumps(engine.checkpoint(), allow_nan=False)))
    return successor
