"""`dilutio simulate`: the engine in closed loop with a plant in the same process."""

import csv

import pytest

from dilutio.core.errors import InputError, JobError
from dilutio.studies.simulate import simulate
from plant_sim.plantfile import DEFAULT_PLANT
from tests.support.cli import dilutio
from tests.support.needs import EXAMPLES

CHEMOSTAT = EXAMPLES / "chemostat.toml"


@pytest.fixture
def run(tmp_path):
    """Simulates the chemostat with parts of its two files replaced, and gives the result and the cycles."""

    def run(events="", *, reactor=(), plant=(), duration="8 h", **options):
        paths = tmp_path / "reactor.toml", tmp_path / "plant.toml"
        texts = CHEMOSTAT.read_text("utf-8"), f"events = [{events}]\n{DEFAULT_PLANT.read_text('utf-8')}"
        for path, text, changes in zip(paths, texts, (reactor, plant), strict=True):
            for old, new in changes:
                assert old in text
                text = text.replace(old, new)
            path.write_text(text, encoding="utf-8")
        cycles = []
        result = simulate(*paths, duration=duration, on_cycle=lambda *both: cycles.append(both), **options)
        return result, cycles

    return run


def test_the_command_writes_every_cycle_with_the_true_values_and_a_plot(tmp_path):
    out, plot = tmp_path / "out.csv", tmp_path / "out.svg"
    plant = EXAMPLES / "plants" / "chemostat.toml"
    result = dilutio(
        "simulate", CHEMOSTAT, "--plant", plant, "--duration", "4 h", "--out", out, "--plot", plot
    )
    assert result.returncode == 0, result.stderr
    assert "41 cycles over 4 h, ending in auto" in result.stdout
    with out.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["time_h"]) for row in rows] == [step / 10 for step in range(41)]
    assert float(rows[-1]["growth.X"]) == pytest.approx(float(rows[-1]["true.X"]), rel=0.03)
    assert [bool(row["X"]) for row in rows] == [False] * 30 + [True] * 11  # drawn at 2 h, known at 3 h
    assert "true.X" in plot.read_text(encoding="utf-8")


def test_a_scripted_setpoint_is_reached_although_the_file_starts_in_monitor(run):
    _, cycles = run('{ at = "1 h", setpoint = 0.2 }', reactor=[('start_mode = "auto"', "")])
    assert cycles[-1][1]["S"] == pytest.approx(0.2, rel=0.02)


def test_in_monitor_the_pump_keeps_its_local_value(run):
    _, cycles = run('{ at = "1 h", setpoint = 0.2 }', mode="monitor")
    assert {true["D"] for _, true in cycles} == {0.0981}


def test_a_seed_decides_the_run(run):
    last = [run(duration="1 h", seed=seed)[0].last for seed in (1, 1, 2)]
    assert last[0] == last[1] != last[2]


@pytest.mark.parametrize("step", ["1 h", "4 min", "1 min"])
def test_cycles_follow_the_period_whatever_the_step_of_the_plant(run, step):
    _, cycles = run(plant=[("6 min", step)], duration="33 min")
    assert [cycle.time for cycle, _ in cycles] == pytest.approx([0, 0.1, 0.2, 0.3, 0.4, 0.5])


def test_nodes_that_hold_counts_are_scaled_both_ways(run):
    _, cycles = run(
        '{ at = "1 h", setpoint = 0.2 }',
        reactor=[
            ("[actuator]", "[actuator]\nscale = 1e-4"),
            ('s=Substrate",', 's=Substrate", scale = 1e-3,'),
        ],
        plant=[
            ("[pumps.D]", '[pumps.counts]\ntype = "Int16"'),
            ("range = [0, 2]\nlocal = 0.0981", "local = 981"),
            ("[variables]", '[variables]\nD = "counts / 10000"'),
            ('value = "S",', 'value = "1000 * S", type = "Int16",'),
        ],
    )
    assert cycles[-1][1]["S"] == pytest.approx(0.2, rel=0.02)
    assert all(true["counts"].is_integer() for _, true in cycles)


@pytest.mark.parametrize("fault", ["bad", "nan", "out_of_range"])
def test_a_failed_sensor_brings_fallback_and_its_return_brings_auto(run, fault):
    result, cycles = run(
        f'{{ at = "2 h", faults.Substrate = "{fault}" }}, {{ at = "3 h", faults.Substrate = "none" }}'
    )
    assert [cycles[step][0].mode for step in (19, 29, 40)] == ["auto", "fallback", "auto"]
    assert result.alarms


@pytest.mark.parametrize("event", ["permissive = false", 'faults.RemoteAllowed = "bad"'])
def test_nothing_is_written_without_the_permissive(run, event):
    _, cycles = run(f'{{ at = "1 h", {event} }}', duration="2 h")
    assert [cycle.command is not None for cycle, _ in cycles] == [True] * 10 + [False] * 11


def test_an_addition_reaches_both_the_plant_and_the_estimator(run):
    _, cycles = run('{ at = "1 h", addition.volume = 10 }', plant=[("[vessel]", "[vessel]\nvolume = 10")])
    cycle, true = cycles[11]
    assert true["X"] == pytest.approx(0.0686 / 2, rel=0.05)
    assert cycle.values["growth.X"] == pytest.approx(true["X"], rel=0.05)


def test_a_command_that_the_engine_refuses_is_a_note(run):
    result, _ = run('{ at = "1 h", setpoint = 99 }', duration="2 h")
    assert "setpoint entry at 1 h was refused" in str(result.notes[0])


def test_every_node_that_the_plant_lacks_is_named(run):
    with pytest.raises(InputError) as error:
        run(reactor=[("s=Substrate", "s=Substrat"), ("s=DilutionSetpoint", "s=Valve")])
    tag, pump = map(str, error.value.faults)
    assert "tags.S.node: the plant has no sensor Substrat. Did you mean Substrate?" in tag
    assert "actuator.node: the plant has no pump with the node Valve. It has: DilutionSetpoint." in pump


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"plant": [("mu_max = 0.4", "mu_max = true")]}, InputError, "parameters.mu_max"),
        ({"duration": "long"}, InputError, "--duration"),
        ({"duration": "1e9 h"}, InputError, "shorter --duration"),
        ({"plant": [("[variables]", '[variables]\na = "sqrt(1 - t)"')]}, JobError, "no finite value"),
    ],
)
def test_a_failure_leaves_an_earlier_result_alone(run, tmp_path, options, error, message):
    out = tmp_path / "out.csv"
    out.write_text("earlier")
    with pytest.raises(error, match=message):
        run(out=out, **options)
    assert out.read_text() == "earlier"


def test_the_plant_file_is_never_overwritten(run, tmp_path):
    with pytest.raises(InputError, match="one of the inputs"):
        run(out=tmp_path / "plant.toml")
