"""The Edge Slicing Problem (ESP), its solvers and its verifier.

Importing this package loads no numerical library: each is loaded by the solve that needs it.
"""

from sledge.esp.algorithms import fits, formulate, place_all, solve
from sledge.esp.curve import Curve
from sledge.esp.elements import Device, Grant, Mode, Node, Request
from sledge.esp.problem import Problem
from sledge.esp.shortfall import Shortfall, explain, explain_all, loads
from sledge.esp.solution import Algorithm, Enforceable, Solution
from sledge.esp.time_budget import Progress
from sledge.esp.verifier import VerificationError, verify

__all__ = [
    "Algorithm",
    "Curve",
    "Device",
    "Enforceable",
    "Grant",
    "Mode",
    "Node",
    "Problem",
    "Progress",
    "Request",
    "Shortfall",
    "Solution",
    "VerificationError",
    "explain",
    "explain_all",
    "fits",
    "formulate",
    "loads",
    "place_all",
    "solve",
    "verify",
]
