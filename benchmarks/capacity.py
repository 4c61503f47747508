"""`capacity` and `explain` against `plan`, on Arena and on the mock, as commands and from Python.

python -m benchmarks.capacity
"""

import sys
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from benchmarks.timing import medians
from sledge import Controller, MockLab, load_testbed
from tests.rigs.cli import sledge
from tests.rigs.labs import ARENA

ROUNDS = 9
TARGET_RATIO = 5


def worst_ratio(title: str, jobs: Mapping[str, Callable[[], object]]) -> float:
    """Print `capacity` and the slowest `explain` as multiples of `plan`."""
    seconds = {name: timing.wall for name, timing in medians(jobs, ROUNDS).items()}
    plan, capacity = seconds.pop("plan"), seconds.pop("capacity")
    slowest = max(seconds, key=seconds.__getitem__)
    print(
        f"{title}: plan {1000 * plan:.0f} ms, capacity {capacity / plan:.1f} times that, "
        f"explain {slowest} {seconds[slowest] / plan:.1f} times"
    )
    return max(capacity, seconds[slowest]) / plan


def from_python(control: Controller) -> dict[str, Callable[[], object]]:
    arena = load_testbed(ARENA)
    return {
        "plan": partial(control.plan, arena),
        "capacity": partial(control.capacity, arena),
        **{name: partial(control.explain, arena, name) for name in arena.slices},
    }


def commands(folder: Path) -> dict[str, Callable[[], object]]:
    """`explain` is timed for the two slices that wait, and for the one in most clusters."""
    on_mock = "--dry-run", "--mock-state", folder
    return {
        **{name: partial(sledge, name, ARENA, *on_mock) for name in ("plan", "capacity")},
        **{n: partial(sledge, "explain", ARENA, n, *on_mock) for n in ("tc6", "vs4", "ls1")},
    }


def main() -> int:
    ratios = []
    with tempfile.TemporaryDirectory() as scratch:
        for state in "empty", "applied":
            folder = Path(scratch, state)
            with MockLab(folder) as mock, Controller(mock) as control:
                if state == "applied":
                    control.apply(load_testbed(ARENA))
                ratios.append(worst_ratio(f"Python, hosts {state}", from_python(control)))
            ratios.append(worst_ratio(f"Command, hosts {state}", commands(folder)))
    print("Simulated hardware.")
    return int(max(ratios) > TARGET_RATIO)


if __name__ == "__main__":
    sys.exit(main())
