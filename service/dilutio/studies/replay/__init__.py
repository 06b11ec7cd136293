"""Running the engine over a recorded run, and scoring its estimates against the lab."""

from dilutio.studies.replay.scores import Score
from dilutio.studies.replay.study import Replay, replay

__all__ = ["Replay", "Score", "replay"]
