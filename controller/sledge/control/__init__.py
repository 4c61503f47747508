"""The controller: it admits slices, compares them with the hosts, and makes the changes."""

from sledge.control.access.commands import CommandResult
from sledge.control.access.logs import LogLine
from sledge.control.access.results import CopiedResults, NoResultsError, ResultsInUseError
from sledge.control.access.runs import Run
from sledge.control.controller import Controller
from sledge.control.discovery.observation import UnavailableError, machines, sites
from sledge.control.doctor import services_of
from sledge.control.planning.admission import Policy
from sledge.control.planning.diff import Change
from sledge.control.planning.rejections import measure_of
from sledge.control.preflight import Check
from sledge.control.summaries.models import (
    ApplyError,
    Budget,
    NodeResult,
    Plan,
    SliceResult,
    Status,
)
from sledge.control.summaries.summary import assessed, in_force
from sledge.hosts.units import served
from sledge.loading.problem_file import load_problem
from sledge.loading.testbed_file import load_testbed, read_slices, with_slices
from sledge.loading.watched_file import WatchedFile

__all__ = [
    "ApplyError",
    "Budget",
    "Change",
    "Check",
    "CommandResult",
    "Controller",
    "CopiedResults",
    "LogLine",
    "NoResultsError",
    "NodeResult",
    "Plan",
    "Policy",
    "ResultsInUseError",
    "Run",
    "SliceResult",
    "Status",
    "UnavailableError",
    "WatchedFile",
    "assessed",
    "in_force",
    "load_problem",
    "load_testbed",
    "machines",
    "measure_of",
    "read_slices",
    "served",
    "services_of",
    "sites",
    "with_slices",
]
