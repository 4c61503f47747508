"""Wall and CPU time together, since only the second means much on a busy machine."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Timed:
    result: Any
    wall: float
    cpu: float

    def __str__(self) -> str:
        return f"{self.cpu:.2f} s CPU ({self.wall:.2f} s wall)"


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Timed:
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments, **options)
    return Timed(result, time.perf_counter() - wall, time.process_time() - cpu)


def judge(met: bool, finding: str) -> bool:
    print(f"{'met   ' if met else 'MISSED'} {finding}", flush=True)
    return met
