"""Holding a guaranteed bound at a limit keeps the true value under it."""

import numpy as np

from dilutio.studies.simulate import simulate
from tests.support.needs import EXAMPLES

LIMIT = 12
CONTROL = f"""
[controller]
kind = "pi"
measurement = "bounds.S_high"
setpoint = {LIMIT}
gain = 0.005
reset_time = "12 h"

[actuator]
node = "nsu=urn:dilutio:plant;s=DilutionSetpoint"
applied = "D"
limits = [0, 0.025]
"""


def test_the_upper_bound_of_the_substrate_is_held_at_its_limit(tmp_path):
    file, rows = tmp_path / "reactor.toml", []
    file.write_text(
        (EXAMPLES / "denitrification.toml").read_text(encoding="utf-8") + CONTROL, encoding="utf-8"
    )
    simulate(
        file,
        EXAMPLES / "plants" / "denitrification.toml",
        on_cycle=lambda cycle, true: rows.append(
            (cycle.values["bounds.S_high"], true["S"], cycle.mode == "auto")
        ),
    )
    bound, substrate, in_auto = np.array(rows[len(rows) // 3 :]).T
    assert in_auto.all()
    assert np.abs(bound - LIMIT).mean() < 0.05 * LIMIT
    assert substrate.max() < LIMIT
