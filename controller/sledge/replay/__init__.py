"""Playing timed events on a testbed, and what is learnt from the recording."""

from sledge.replay.calibration import Calibration, calibrate
from sledge.replay.player import replay
from sledge.replay.report import write_report
from sledge.replay.run import Run, read_run
from sledge.replay.scenario import Scenario, load_scenario

__all__ = [
    "Calibration",
    "Run",
    "Scenario",
    "calibrate",
    "load_scenario",
    "read_run",
    "replay",
    "write_report",
]
