"""Admit, compare, act in order, roll back."""

from sledge.control.admission import Policy
from sledge.control.changes import Change
from sledge.control.checks import Check, services_of
from sledge.control.controller import Controller
from sledge.control.loading import load_testbed, read_slices, with_slices
from sledge.control.problem_file import load_problem
from sledge.control.reasons import measure_of
from sledge.control.results import ApplyError, Budget, NodeResult, Plan, SliceResult, Status
from sledge.control.summary import assessed, in_force, served
from sledge.control.survey import machines, sites
from sledge.control.watched import WatchedFile

__all__ = [
    "ApplyError",
    "Budget",
    "Change",
    "Check",
    "Controller",
    "NodeResult",
    "Plan",
    "Policy",
    "SliceResult",
    "Status",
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
