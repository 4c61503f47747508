"""Replay a scenario's timed events on a testbed, then report on the run or calibrate from it."""

from sledge.replay.calibration.collateral import Calibration, calibrate
from sledge.replay.recording.run_folder import Run, read_run
from sledge.replay.report.comparison import write_comparison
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
    "write_comparison",
    "write_report",
]
