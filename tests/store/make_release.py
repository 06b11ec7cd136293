"""Keep what this release stores, for every later one to open: python -m tests.store.make_release

Run it once for each release, and commit the archive. Never make that of a published release again.
"""

import json
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

from dilutio import Engine, __version__
from dilutio.core.signals import Quality
from dilutio.engine import journal
from dilutio.store import Store, Writer
from dilutio.studies.demo.scenarios import scenarios
from dilutio.studies.simulate import simulate
from plant_sim.plantfile import load
from tests.store.rig import DIGESTER, Rig, connect, reactor_file

RELEASES = Path(__file__).with_name("releases")
ALARM = '[alarms.high]\nsignal = "S"\nabove = 0.1\ncause = "Too much substrate."\nremedy = "Feed less."'


def record(path):
    """Two reactors, with every kind of record. The last ten cycles of `tank` stay in the spill."""
    with Writer(path) as writer:
        Rig(writer, reactor_file("wide", "5 min", **{f"t{i}": "" for i in range(70)}), "wide").run(8)
        rig = Rig(writer, DIGESTER).run(70)
        rig.command("set_setpoint", value=0.15)
        rig.step({"S": 99.0, "Y": -0.0, "D": 0.1}, statuses={"D": Quality.UNCERTAIN}, jump=-300)
        rig.run(10).command("set_mode", mode="manual")
        rig.command("start_run", name="second", constants={"gas_yield": 60})
        rig.run(10).flush()
    with Writer(path) as writer:
        rig = Rig(writer, f"{DIGESTER}\n{ALARM}\n[signals]\nload = 'D * S_in'").run(40)
        rig.command("add_lab_sample", time=rig.engine.time - 0.01, values={"X": 0.07})
        rig.command("add_addition", time=rig.engine.time, volume=-0.05)
        rig.command("acknowledge_alarm", name="high")
        rig.command("set_mode", mode="auto")
        rig.run(10).flush()
        with connect(path) as lock:
            lock.execute("BEGIN IMMEDIATE")
            rig.run(10).secure()
            writer.close(timeout=30)
    return rig


def checkpoints():
    """Of each example, which between them hold every block: a checkpoint, and the cycle that follows it."""
    for scenario in scenarios():
        if load(scenario.plant_file).columns():
            continue  # its plant plays a recording
        cycles, engine = [], Engine.from_file(scenario.reactor_file)
        simulate(
            scenario.reactor_file, scenario.plant_file, on_cycle=lambda c, _, kept=cycles: kept.append(c)
        )
        if engine.file.controller:
            engine.set_mode("auto")
        *steps, following = map(journal.step_entry, cycles[:30])
        for step in steps:
            journal.apply(engine, step)
        entry = journal.load_entry(engine.plan.text, {}, engine.checkpoint())
        cycle = journal.apply(engine, following)
        yield scenario.name, {"load": entry, "step": following, "mode": cycle.mode, "values": cycle.values}


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("platform.node", return_value="lab-pc"),
        zipfile.ZipFile(
            RELEASES / f"{__version__}.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=9
        ) as archive,
    ):
        rig = record(path := Path(folder, "dilutio.db"))
        with Store(path) as store:
            secret = store.tokens.create("ada", "viewer", "root")
            for name in ("tank", "wide"):
                archive.writestr(f"{name}.csv", "".join(store.export_csv(name, quality=True)))
            archive.writestr("events.csv", "".join(store.export_events("tank")))
            archive.writestr("journal.jsonl", "".join(store.export_journal("tank")))
        facts = {"token": secret, "last_cycle": rig.engine.number, "checkpoints": dict(checkpoints())}
        archive.writestr("facts.json", json.dumps(facts))
        for name in ("dilutio.db", "dilutio.db.spill"):
            archive.write(Path(folder, name), name)


if __name__ == "__main__":
    main()
