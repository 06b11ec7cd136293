"""The six control scenarios, summed, for the default law and its rivals."""

from benchmarks.harness import Figure
from dilutio.studies.control.benchmark import COMPARED, SCENARIOS, score


def measure(quick):
    for law in COMPARED:
        scores = [score(scenario, law, 1 if quick else 10) for scenario in SCENARIOS]
        ours = law == "default"
        yield Figure(f"{law}: sum of IAE", sum(s.error for s in scores), at_most=0.82 if ours else None)
        yield Figure(f"{law}: sum of TV", sum(s.variation for s in scores), at_most=12 if ours else None)
