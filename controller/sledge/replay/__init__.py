"""Replay a scenario's timed events on a testbed, then report on the run or calibrate from it."""

from sledge.replay.calibration.collateral import Calibration, calibrate
from sledge.replay.recording.run_folder import Run, read_run
from sledge.replay.report.comparison import write_comparison
from sledge.replay.report.page import write_report
from sledge.replay.runner import replay
from sledge.replay.scenario import Scenario, load_scenario
from sledge.replay.script import Script, load_script
from sledge.replay.sweeps.folder import Sweep, read_sweep
from sledge.replay.sweeps.report import write_sweep_report
from sledge.replay.sweeps.runner import sweep

__all__ = [
    "Calibration",
    "Run",
    "Scenario",
    "Script",
    "Sweep",
    "calibrate",
    "load_scenario",
    "load_script",
    "read_run",
    "read_sweep",
    "replay",
    "sweep",
    "write_comparison",
    "write_report",
    "write_sweep_report",
]
