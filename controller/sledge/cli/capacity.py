"""The `capacity` command: show what is used and free, and the largest requests that still fit."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from sledge.cli import output
from sledge.cli.apply import TimeLimit, Without
from sledge.cli.options import DryRun, FileOrUrl, Json, MockState, Visit, client, controller, is_url

if TYPE_CHECKING:
    from sledge.control.capacity import Capacity, ResourceUse


def capacity(
    file: FileOrUrl,
    time_limit: TimeLimit = None,
    without: Without = None,
    visit: Visit = None,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Show what is used and free, and what still fits."""
    from sledge.control import Policy, load_testbed

    if is_url(file):
        planning = {"time_limit": time_limit, "without": without, "visit": visit}
        with client(file, dry_run=dry_run, mock_state=mock_state, **planning) as server:
            result = server.capacity()
    else:
        testbed = load_testbed(file)
        policy = Policy(time_limit=time_limit, without=frozenset(without or ()))
        with controller(dry_run, mock_state, visit=visit) as control:
            result = control.capacity(testbed, policy)
    if as_json:
        output.print_json(result.to_dict())
        return
    _print_nodes(result)
    _print_clusters(result)
    output.print_summary(" ".join(_notes(result)), simulated=result.simulated)


def _print_nodes(result: "Capacity") -> None:
    from sledge.control import measure_of

    for resource in dict.fromkeys(r for node in result.nodes.values() for r in node.resources):
        print(f"{resource.capitalize()}, in {measure_of(resource).unit}:")
        decimals = 2 if resource == "compute" else 0
        output.print_table(
            ("NODE", "CLUSTER", "CAPACITY", "OWN", "COLLATERAL", "IDLE", "FREE"),
            (
                (name, node.cluster, *_parts(node.resources[resource], decimals))
                for name, node in sorted(result.nodes.items(), key=lambda item: item[1].cluster)
                if resource in node.resources
            ),
        )
        print()


def _parts(use: "ResourceUse", decimals: int) -> list[str]:
    free = math.floor(use.free * 10**decimals + 1e-6) / 10**decimals  # never more than there is
    return [
        f"{each:.{decimals}f}" for each in (use.capacity, use.own, use.collateral, use.idle, free)
    ]


def _print_clusters(result: "Capacity") -> None:
    from sledge.control import measure_of
    from sledge.services import SERVICES

    print("The largest new request that is admitted with nothing evicted:")
    output.print_table(
        ("CLUSTER", *map(str.upper, SERVICES)),
        (
            (cluster, *(measure_of(service).show(largest[service]) for service in SERVICES))
            for cluster, largest in result.clusters.items()
        ),
    )
    print()


def _notes(result: "Capacity") -> Iterator[str]:
    if result.out_of_service:
        yield f"Out of service: {', '.join(result.out_of_service)}."
    if result.applied:
        yield "This is what the hosts carry now."
    else:
        yield "The hosts differ from the file, so this is how it will be after `apply`."
    if not result.exact:
        yield "The time limit cut the search short, so more may fit."
