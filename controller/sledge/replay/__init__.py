"""Playing timed events on a testbed, and what is learnt from the recording."""

from sledge.replay.calibration.collateral import Calibration, calibrate
from sledge.replay.recording.run_folder import Run, read_run
from sledge.replay.report.page import write_report
from sledge.replay.runner import replay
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
