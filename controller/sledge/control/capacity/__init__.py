"""What still fits on a testbed, and what would get a slice in. All are pure functions of a plan."""

from sledge.control.capacity.explanation import explain_slice, largest_demand
from sledge.control.capacity.free import capacity_of
from sledge.control.capacity.models import Capacity, Explanation, NodeCapacity, ResourceUse

__all__ = [
    "Capacity",
    "Explanation",
    "NodeCapacity",
    "ResourceUse",
    "capacity_of",
    "explain_slice",
    "largest_demand",
]
