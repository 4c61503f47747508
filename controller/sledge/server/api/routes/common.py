"""What the routes share: their router, their error responses and their paging."""

from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query

from sledge.control import Plan
from sledge.errors import InputError, Mistake
from sledge.server.api.auth import AppState, at_most
from sledge.server.api.schemas import ErrorBody
from sledge.testbed import times

PAGE_SIZE = 200
Limit = Annotated[int, Query(ge=1, le=1000)]
SEARCHES = Depends(at_most(8, "requests for calendars, explanations and checks"))
"""Searches take turns, so this bounds how long one tenant can keep another waiting."""


class Router(APIRouter):
    """A router whose answers leave out the keys that have no value, as a plan's JSON does."""

    def add_api_route(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        options["response_model_exclude_none"] = True
        super().add_api_route(path, endpoint, **options)


def errors(**meanings: str) -> dict[int | str, dict[str, Any]]:
    """For OpenAPI: what each status code means, given as in `_404="No such slice"`."""
    return {int(code[1:]): {"model": ErrorBody, "description": m} for code, m in meanings.items()}


UNKNOWN_SLICE = errors(_404="You have no slice of that name")
NO_PLAN = errors(_503="Nothing has been decided since the server started")


def latest_plan(app: AppState) -> Plan:
    if (plan := app.loop.plan) is None:
        advice = "nothing has been decided since the server started. Try again later"
        raise HTTPException(503, advice, {"Retry-After": "5"})
    return plan


def query_time(key: str, typed: str | None) -> datetime | None:
    try:
        return None if typed is None else times.parse(typed)
    except ValueError as error:
        advice = ". In a URL, write a plus sign as %2B" if " " in str(typed) else ""
        raise InputError(Mistake((key,), f"{error}{advice}")) from None
