"""The differential equations of the vessel, its pumps and its probes."""

import math
import random
from dataclasses import dataclass, field

from plant_sim.errors import PlantError
from plant_sim.plantfile import in_order
from plant_sim.settings import Addition, PlantFile, Pump

# Times that differ by less than this many hours (4 µs) are the same instant.
INSTANT = 1e-9


@dataclass
class Drive:
    """The path from a pump's setpoint to its motor: dead time, then a limited rate of change."""

    position: float
    target: float
    waiting: list[tuple[float, float]] = field(default_factory=list)  # (when it arrives, target)

    def position_after(self, elapsed: float, pump: Pump) -> float:
        """Where the drive is after moving towards its target for `elapsed` hours."""
        if pump.slew is None:
            return self.target
        reach = pump.slew * elapsed
        return self.position + min(max(self.target - self.position, -reach), reach)


def probe_of(sensor: str) -> str:
    """The key of a lagging or averaging sensor's inner state, which no formula can spell."""
    return f"probe {sensor}"


class Process:
    """Integrates, with time in hours and for each species c,

        c' = Σ yield·rate + D·(feed − c) + transfer
        D = dilution,  or inflow/V with V' = inflow − outflow

    together with the file's other states and the first-order lags of pumps and probes.
    """

    def __init__(self, file: PlantFile, dice: random.Random) -> None:
        # SciPy is slow to load. Here that delays neither the reading of a plant file nor a waiting client.
        from plant_sim.solver import solve

        self._solve = solve
        self._file = file
        self._algebraic = in_order(file.algebraic())
        self._makers = {
            name: [
                (key, reaction.yields[name])
                for key, reaction in file.reactions.items()
                if name in reaction.yields
            ]
            for name in file.species
        }
        self._lagging = {name: pump for name, pump in file.pumps.items() if pump.lag}
        self._direct = {name: pump for name, pump in file.pumps.items() if not pump.lag}
        self._probes = {
            probe_of(name): (sensor.value, sensor.lag)
            for name, sensor in file.sensors.items()
            if sensor.value and (sensor.lag or sensor.average)
        }
        volume = ["V"] if file.vessel.inflow or file.vessel.outflow else []
        self._integrated = [*file.species, *file.states, *volume, *self._lagging, *self._probes]

        self.values = {"t": 0.0}
        for name, formula in in_order(file.initial_values()):
            self.values[name] = formula(self.values, dice)
        for key, (formula, _) in self._probes.items():
            self.values[key] = formula(self.values)
        self.drives = {name: Drive(self.values[name], self.values[name]) for name in file.pumps}

    def assign(self, changes: dict[str, float]) -> None:
        """Sets parameters or states at once. If a formula then has no value, nothing changes."""
        values = self.values | changes
        for name, formula in self._algebraic:
            values[name] = formula(values)
        self.values = values

    def add(self, addition: Addition) -> None:
        """Mixes in a bolus. A withdrawal changes the volume and no concentration."""
        before = self.values["V"]
        after = before + addition.volume
        if after <= 0:
            raise PlantError(
                f"a withdrawal of {-addition.volume:g} L empties the vessel, which holds {before:g} L."
            )
        changes = {"V": after}
        if addition.volume > 0:
            for name in self._file.species:
                added = addition.volume * addition.concentrations.get(name, 0.0)
                changes[name] = (before * self.values[name] + added) / after
        self.assign(changes)

    def run_until(self, end: float) -> None:
        """Advances to `end`, stopping wherever a delayed setpoint reaches its pump."""
        while self.values["t"] < end - INSTANT:
            stop = end
            for drive in self.drives.values():
                while drive.waiting and drive.waiting[0][0] <= self.values["t"] + INSTANT:
                    drive.target = drive.waiting.pop(0)[1]
                if drive.waiting:
                    stop = min(stop, drive.waiting[0][0])
            self._integrate(stop)
        self.values["t"] = end

    def _integrate(self, end: float) -> None:
        start = self.values["t"]
        state = [self.values[name] for name in self._integrated]
        if state:
            state = self._solve(lambda at, time: self._derivatives(at, time, start), state, start, end)
        self._move_to(state, end, start)
        for name, pump in self._file.pumps.items():
            self.drives[name].position = self.drives[name].position_after(end - start, pump)

    def _move_to(self, state: list[float], time: float, start: float) -> None:
        values = self.values
        values["t"] = time
        values.update(zip(self._integrated, state, strict=True))
        for name in self._file.species:
            if values[name] < 0:
                values[name] = 0.0
        for name, pump in self._direct.items():
            values[name] = self.drives[name].position_after(time - start, pump)
        for name, formula in self._algebraic:
            values[name] = formula(values)

    def _derivatives(self, state: list[float], time: float, start: float) -> list[float]:
        self._move_to(state, time, start)
        file, vessel, values = self._file, self._file.vessel, self.values
        dilution = vessel.dilution(values) if vessel.dilution else 0.0
        volume_change = []
        if vessel.inflow or vessel.outflow:
            if values["V"] <= 0:
                raise PlantError("the vessel is empty.")
            inflow = vessel.inflow(values) if vessel.inflow else 0.0
            dilution = inflow / values["V"]
            volume_change = [inflow - (vessel.outflow(values) if vessel.outflow else 0.0)]
        return [
            *(
                math.fsum([made(values) * values[reaction] for reaction, made in self._makers[name]])
                + dilution * (species.feed(values) - values[name])
                + species.transfer(values)
                for name, species in file.species.items()
            ),
            *(state.rate(values) for state in file.states.values()),
            *volume_change,
            *(
                (self.drives[name].position_after(time - start, pump) - values[name]) / pump.lag
                for name, pump in self._lagging.items()
            ),
            # A probe without lag averages: from zero at the start of a step, it sums to that step's mean.
            *(
                (formula(values) - values[key]) / lag if lag else formula(values) / file.plant.step
                for key, (formula, lag) in self._probes.items()
            ),
        ]
