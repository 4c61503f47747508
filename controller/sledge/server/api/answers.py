"""Work out capacity, explanations and free time for the routes, and keep the answers.

They can take a solver. So each kind is worked out for one caller at a time, in a worker thread,
and the callers that wait for their turn hold no thread.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar, cast

from fastapi.concurrency import run_in_threadpool

from sledge.control import Plan, Policy
from sledge.control.capacity import Capacity, Explanation, capacity_of, explain_slice
from sledge.control.capacity.free_time import FreePeriod, free_periods

Answer = TypeVar("Answer")

_CAPACITY_SECONDS = 2
_EXPLANATION_SECONDS = 5


class AnswerCache:
    """What follows from the latest plan. Each answer is worked out when it is first asked for."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._plan: Plan | None = None
        self._answers: dict[tuple[str, Hashable], Any] = {}
        self._turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def capacity(self, plan: Plan, silent: frozenset[str], priority: int) -> Capacity:
        """Nothing new is placed on a `silent` node, although the plan still has it."""
        policy = replace(self._policy, time_limit=_CAPACITY_SECONDS)
        return await self._once(
            plan,
            "capacity",
            (silent, priority),
            lambda: capacity_of(plan, policy, excluded=silent, priority=priority),
        )

    async def explanation(self, plan: Plan, name: str) -> Explanation:
        policy = replace(self._policy, time_limit=_EXPLANATION_SECONDS)
        return await self._once(
            plan, "explanation", name, lambda: explain_slice(plan, name, policy, applied=True)
        )

    async def free_time(
        self, plan: Plan, start: float, end: float, priority: int
    ) -> list[FreePeriod]:
        """These are not kept, since hardly any two callers ask for the same range."""
        async with self._turns["free time"]:
            return await run_in_threadpool(free_periods, plan, start, end, priority)

    async def _once(
        self, plan: Plan, kind: str, subject: Hashable, work_out: Callable[[], Answer]
    ) -> Answer:
        if plan is not self._plan:
            self._plan, self._answers = plan, {}
        answers, key = self._answers, (kind, subject)
        if key not in answers:
            async with self._turns[kind]:
                if key not in answers:
                    answers[key] = await run_in_threadpool(work_out)
        return cast(Answer, answers[key])
