"""The plant as a whole, one step at a time. It knows no network and no wall clock."""

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from plant_sim.errors import PlantError, PlantFileError, suggestion
from plant_sim.faults import HEALTHY, check_fault
from plant_sim.instruments import Reading, measure, show
from plant_sim.plantfile import DEFAULT_PLANT, load, settable
from plant_sim.process import INSTANT, Drive, Process, probe_of
from plant_sim.recording import read_columns
from plant_sim.settings import Event, Lab, PlantFile

# What people, not sensors, would tell the service: a lab result, an addition or an operator's command.
# It is plain JSON data with a "kind" and a "time_h".
Notice = dict[str, Any]


@dataclass
class _Memory:
    """All that a plant remembers besides its equations' state, as plain JSON data."""

    steps: int = 0
    permissive: bool = True
    faults: dict[str, str] = field(default_factory=dict)
    measured: dict[str, float] = field(default_factory=dict)
    counts: dict[str, int] = field(
        default_factory=dict
    )  # how often each event, sensor and analysis has come due
    notices: list[tuple[float, Notice]] = field(default_factory=list)  # (when it becomes known, notice)


class Plant:
    """A simulated process with its pumps, sensors, laboratory and timed events.

    plant = Plant.from_file("plant.toml")
    plant.advance({"DilutionSetpoint": 0.1})    # one step; a pump that is left out runs on its local value
    plant.readings["Substrate"].value           # as measured
    plant.truth["S"]                            # as it is
    """

    def __init__(self, file: PlantFile, data: Sequence[Path] = ()) -> None:
        self.file = file
        columns = file.columns()
        if columns and not data:
            raise PlantFileError(
                f"{file.plant.name}: this plant plays a recorded run. Name its CSV file with --data."
            )
        if data and not columns:
            raise PlantFileError(f"{file.plant.name}: no sensor has a column to play. Leave out --data.")
        self._columns = read_columns(data, columns)
        recorded = max((column.times[-1] for column in self._columns.values() if column.times), default=0.0)
        self.duration = file.plant.duration or (recorded if columns else None)
        """Hours until the plant stops, or None if it runs for ever."""
        self._memory = _Memory()
        self._true_names = list(file.initial_values())
        try:
            self._process = Process(file, self._dice("start"))
            self._run_until(0.0)
            self._sample()
        except PlantError as error:
            raise PlantFileError(f"{file.plant.name}: at the start, {error}") from None

    @classmethod
    def from_file(
        cls,
        path: str | Path = DEFAULT_PLANT,
        *,
        data: Sequence[str | Path] = (),
        overrides: Mapping[str, object] | None = None,
    ) -> Self:
        """A plant at its start. `data` are recordings to play; `overrides` are like `{"plant.seed": 3}`."""
        return cls(load(Path(path), overrides), [Path(recording) for recording in data])

    @property
    def time(self) -> float:
        """Hours since the start."""
        return self._memory.steps * self.file.plant.step

    @property
    def finished(self) -> bool:
        """Whether the duration or the recording is over."""
        return self.duration is not None and self.time >= self.duration - INSTANT

    @property
    def truth(self) -> dict[str, float]:
        """The true value of every parameter, species, state, pump, variable and reaction rate."""
        return {name: self._process.values[name] for name in self._true_names}

    @property
    def readings(self) -> dict[str, Reading]:
        """What each sensor's node shows now."""
        memory = self._memory
        return {
            name: show(sensor, memory.measured.get(name), memory.faults.get(name))
            for name, sensor in self.file.sensors.items()
        }

    @property
    def permissive(self) -> bool:
        """Whether the pumps may follow their setpoint nodes."""
        return self._memory.permissive

    @permissive.setter
    def permissive(self, allowed: bool) -> None:
        self._memory.permissive = allowed

    @property
    def faults(self) -> Mapping[str, str]:
        """The fault of each node that has one."""
        return self._memory.faults

    def set_fault(self, node: str, fault: str) -> None:
        """Switches a fault on, or with "none" off. Raises ValueError for an unknown node or fault."""
        check_fault(self.file, node, fault)
        if fault == HEALTHY:
            self._memory.faults.pop(node, None)
        else:
            self._memory.faults[node] = fault

    def set(self, name: str, value: float) -> None:
        """Changes a parameter, species or state. Or raises ValueError and changes nothing."""
        if name not in settable(self.file):
            raise ValueError(
                f"{name} is no parameter, species or state. {suggestion(name, settable(self.file))}"
            )
        if not math.isfinite(value):
            raise ValueError(f"{name} must be a finite number.")
        try:
            self._process.assign({name: value})
        except PlantError as error:
            raise ValueError(str(error)) from None

    def advance(self, setpoints: Mapping[str, float] | None = None) -> None:
        """Runs one step, with the pumps following these setpoints (by node) if the permissive allows it."""
        memory = self._memory
        with self._naming_the_time():
            self._drive_pumps(setpoints if setpoints and memory.permissive else {})
            memory.faults = {node: fault for node, fault in memory.faults.items() if fault != "spike"}
            for name, sensor in self.file.sensors.items():
                if sensor.average:
                    self._process.values[probe_of(name)] = 0.0
            memory.steps += 1
            self._run_until(self.time)
            self._sample()

    def take_notices(self) -> list[Notice]:
        """The lab results, additions and operator's commands that have become known since the last call."""
        notices, now = self._memory.notices, self.time + INSTANT
        self._memory.notices = [(known, notice) for known, notice in notices if known > now]
        return [notice for known, notice in notices if known <= now]

    def snapshot(self) -> dict[str, Any]:
        """Plain JSON data from which `restore` continues exactly."""
        drives = {name: asdict(drive) for name, drive in self._process.drives.items()}
        return {"values": dict(self._process.values), "drives": drives, "memory": asdict(self._memory)}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Continues from a snapshot. Raises ValueError if that is of another plant."""
        values, memory = snapshot["values"], _Memory(**snapshot["memory"])
        same_step = abs(memory.steps * self.file.plant.step - values["t"]) < INSTANT
        if values.keys() != self._process.values.keys() or not same_step:
            raise ValueError("it was saved by another plant")
        self._process.values = dict(values)
        self._process.drives = {name: Drive(**drive) for name, drive in snapshot["drives"].items()}
        self._memory = memory

    @contextmanager
    def _naming_the_time(self) -> Iterator[None]:
        try:
            yield
        except PlantError as error:
            raise PlantError(
                f"{self.file.plant.name}: at {self._process.values['t']:.4g} h, {error}"
            ) from None

    def _dice(self, purpose: str) -> random.Random:
        """Depends only on the seed and the purpose, so one more sensor changes no other's noise."""
        return random.Random(f"{self.file.plant.seed} {purpose}")

    def _drive_pumps(self, setpoints: Mapping[str, float]) -> None:
        for name, pump in self.file.pumps.items():
            drive, fault = self._process.drives[name], self._memory.faults.get(pump.node)
            if fault in ("stuck", "stopped"):
                drive.waiting.clear()
                drive.target = drive.position = self._process.values[name] if fault == "stuck" else 0.0
                continue
            target = float(setpoints.get(pump.node, math.nan))
            if not math.isfinite(target):
                target = pump.local(self._process.values)
            if pump.range is not None:
                target = min(max(target, pump.range[0]), pump.range[1])
            drive.waiting.append((self.time + pump.delay, target))

    def _run_until(self, end: float) -> None:
        """Integrates to `end`, with each event at its exact time."""
        while self.file.events:
            time, number = min((self._next_time(number), number) for number in range(len(self.file.events)))
            if time > end + INSTANT:
                break
            self._process.run_until(min(time, end))
            self._happen(self.file.events[number], time, self._count(f"event {number}"))
        self._process.run_until(end)

    def _next_time(self, number: int) -> float:
        event, done = self.file.events[number], self._memory.counts.get(f"event {number}", 0)
        if event.every is None:
            return math.inf if done else event.at
        return event.at + done * event.every

    def _count(self, what: str) -> random.Random:
        """Counts one more occurrence, and gives it its own randomness."""
        self._memory.counts[what] = count = self._memory.counts.get(what, 0) + 1
        return self._dice(f"{what} {count}")

    def _happen(self, event: Event, time: float, dice: random.Random) -> None:
        self._process.assign(
            {name: formula(self._process.values, dice) for name, formula in event.set.items()}
        )
        if event.addition:
            self._process.add(event.addition)
            self._memory.notices.append(
                (time, {"kind": "addition", "time_h": time} | event.addition.model_dump())
            )
        for node, fault in event.faults.items():
            self.set_fault(node, fault)
        if event.permissive is not None:
            self.permissive = event.permissive
        for kind in ("mode", "setpoint", "output"):
            if (value := getattr(event, kind)) is not None:
                self._memory.notices.append((time, {"kind": kind, "time_h": time, "value": value}))

    def _sample(self) -> None:
        memory, values, now = self._memory, self._process.values, self.time + INSTANT
        for name, sensor in self.file.sensors.items():
            if sensor.column is not None:
                due = self._columns[sensor.column].count_until(now)
            else:
                due = 1 + (memory.steps if sensor.every is None else int(now / sensor.every))
            key = f"sensor {name}"
            if due == memory.counts.get(key, 0) or (
                memory.faults.get(name) == "frozen" and name in memory.measured
            ):
                continue
            memory.counts[key] = due
            if sensor.value is None:
                true = self._columns[sensor.column or ""].values[due - 1]
            else:
                true = values[probe_of(name)] if sensor.lag or sensor.average else sensor.value(values)
            memory.measured[name] = measure(sensor, true, values, self._dice(f"{key} {due}"))

        for name, lab in self.file.lab.items():
            for drawn, true in self._new_samples(name, lab):
                # The results of one sample arrive together, so the delay depends on its time alone.
                known = drawn + self._dice(f"delay {drawn}").uniform(*lab.delay)
                result = measure(lab, true, values, self._dice(f"lab {name} {drawn}"))
                memory.notices.append((known, {"kind": "lab", "time_h": drawn, "values": {name: result}}))

    def _new_samples(self, name: str, lab: Lab) -> list[tuple[float, float]]:
        """The time and true value of each sample that was drawn in the last step."""
        key, now = f"lab {name}", self.time + INSTANT
        done = self._memory.counts.get(key, 0)
        if lab.value is None or lab.every is None:
            column = self._columns[lab.column or ""]
            self._memory.counts[key] = due = column.count_until(now)
            return list(zip(column.times[done:due], column.values[done:due], strict=True))
        first = lab.every if lab.first is None else lab.first
        self._memory.counts[key] = due = max(0, 1 + math.floor((now - first) / lab.every))
        return [(self.time, lab.value(self._process.values))] if due > done else []
