"""No order of commands and readings makes the supervisor write something unsafe."""

import contextlib
import math

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from dilutio import InputError
from tests.support.engines import STEADY, digester, resumed

LOW, HIGH, MAX_RATE, SAFE, MAX_AGE = 0.01, 0.39, 0.2, 0.02, 0.3
RANGES = {"S": 10, "Y": 20, "S_in": 20, "D": 2}
LAWS = [
    {},
    {"controller": {"kind": "pi", "measurement": "S", "setpoint": 0.13, "gain": 1e6, "reset_time": "1 s"}},
    *(
        {
            "controller": {
                "kind": kind,
                "setpoint": 0.5,
                "substrate": "S",
                "gas": "Y",
                "feed_concentration": "S_in",
            }
        }
        for kind in ("min_variance_published", "production_rate_published")
    ),
]
numbers = st.one_of(st.floats(0, 0.5), st.floats(0, 10), st.floats())
readings = st.dictionaries(st.sampled_from(list(STEADY)), st.none() | numbers, max_size=2)


class Operator(RuleBasedStateMachine):
    """Judges each command by a record of its own of what the plant has reported."""

    @initialize(law=st.sampled_from(LAWS))
    def start(self, law):
        self.engine = digester(
            actuator__limits=[LOW, HIGH],
            actuator__max_rate=MAX_RATE,
            interlocks={"rich": {"when": "S_in > 5", "value": SAFE}},
            **law,
        )
        self.needed = ("S", "D") if "measurement" in law.get("controller", {}) else tuple(STEADY)
        self.time, self.good, self.written = 0.0, {}, None

    def recent(self, tag):
        time, value = self.good.get(tag, (-math.inf, None))
        return value if self.engine.time - time <= MAX_AGE + 1e-6 else None

    def judge(self, command, permissive):
        written, self.written = self.written, None if command is None else (self.time, command)
        if command is None:
            return
        assert permissive
        assert self.engine.mode != "monitor"
        assert LOW <= command <= HIGH
        if self.recent("S_in") is None or self.recent("S_in") > 5:
            assert command == SAFE
            return
        if self.engine.mode == "auto":
            assert None not in map(self.recent, self.needed)
        if written and self.time - written[0] <= MAX_AGE - 1e-6:
            assert abs(command - written[1]) <= MAX_RATE * (self.time - written[0]) + 1e-9
        elif (applied := self.recent("D")) is not None and not written:
            assert abs(command - min(max(applied, LOW), HIGH)) <= MAX_RATE * MAX_AGE + 1e-9

    @rule(
        dt=st.sampled_from([1e-6, 0.1, 0.1, 0.25, 3.0]),
        odd=readings,
        permissive=st.integers(0, 9),
        repeat=st.integers(1, 5),
    )
    def cycles(self, dt, odd, permissive, repeat):
        for _ in range(repeat):
            self.time += dt
            values = STEADY | odd
            self.good |= {
                tag: (self.time, v) for tag, v in values.items() if v is not None and 0 <= v <= RANGES[tag]
            }
            cycle = self.engine.step(self.time, values, permissive < 9)
            assert all(value is None or math.isfinite(value) for value in cycle.values.values())
            self.judge(cycle.command, permissive < 9)

    @rule(mode=st.sampled_from(["monitor", "manual", "auto", "fallback"]))
    def change_mode(self, mode):
        self.engine.set_mode(mode)
        self.written = None if mode == "monitor" else self.written

    @rule(value=numbers)
    def change_setpoint(self, value):
        with contextlib.suppress(InputError):
            self.engine.set_setpoint(value)

    @rule(value=numbers, permissive=st.booleans())
    def change_output(self, value, permissive):
        with contextlib.suppress(InputError):
            self.engine.set_output(value)
            self.time += 0.01
            if (command := self.engine.actuate(self.time, permissive)) is not None or not permissive:
                self.judge(command, permissive)

    @rule()
    def lose_a_write(self):
        self.engine.write_failed()
        self.written = None

    @rule()
    def start_a_run(self):
        with contextlib.suppress(InputError):
            self.engine.start_run("next")

    @rule()
    def restart(self):
        self.engine = resumed(self.engine)


TestOperator = Operator.TestCase
TestOperator.settings = settings(max_examples=100, stateful_step_count=30)
