"""A simulated bioreactor with its instruments and its PLC.

`Plant` is the process alone and needs no network; `dilutio-plant` serves one over OPC UA. Nothing here
imports dilutio, so that a mistake in the service cannot cancel against the same mistake in the simulator.
"""

from plant_sim.errors import PlantError, PlantFileError
from plant_sim.plant import Plant

__all__ = ["Plant", "PlantError", "PlantFileError"]
