"""The `explain` command: say what would get a waiting slice in."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from sledge.cli import output
from sledge.cli.apply import TimeLimit, Without
from sledge.cli.options import DryRun, FileOrUrl, Json, MockState, Visit, client, controller, is_url

if TYPE_CHECKING:
    from sledge.control.capacity import Explanation


def explain(
    file: FileOrUrl,
    name: Annotated[str, typer.Argument(metavar="SLICE", help="The slice's name.")],
    time_limit: TimeLimit = None,
    without: Without = None,
    visit: Visit = None,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Say what value or demand would get a slice in."""
    from sledge.control import Policy, load_testbed

    if is_url(file):
        planning = {"time_limit": time_limit, "without": without, "visit": visit}
        with client(file, dry_run=dry_run, mock_state=mock_state, **planning) as server:
            result = server.explain(name)
    else:
        testbed = load_testbed(file)
        policy = Policy(time_limit=time_limit, without=frozenset(without or ()))
        with controller(dry_run, mock_state, visit=visit) as control:
            result = control.explain(testbed, name, policy)
    if as_json:
        output.print_json(result.to_dict())
        return
    for sentence in _sentences(result):
        output.print_summary(output.strip_controls(sentence))
    if result.simulated:
        print(output.SIMULATED)


def _sentences(result: "Explanation") -> Iterator[str]:
    if result.booked or result.admitted:
        yield f"{result.slice} is {'booked' if result.booked else 'admitted'}."
    else:
        yield f"{result.slice} is not admitted: {result.reason or result.obstacle}."
    if result.value is not None:
        yield f"Its value is {result.value:.12g}. {_price(result)}"
        yield _room(result)
    elif result.reason:
        yield _price(result)
    if not result.exact:
        yield "The time limit cut the search short, so these figures are estimates."


def _price(result: "Explanation") -> str:
    if result.value_to_beat is None:
        return f"No value would get it in: {result.obstacle}."
    wins = f"any value above {result.value_to_beat:.12g}" if result.value_to_beat else "any value"
    if result.admitted:
        return f"It keeps its place at {wins}."
    others = ["slices of other tenants"] if result.would_evict_others else []
    evicted = ", ".join([*result.would_evict, *others]) or "nothing"
    also = f" That would also let in {', '.join(result.would_admit)}." if result.would_admit else ""
    return f"It would get in at {wins}, and evict {evicted}.{also}"


def _room(result: "Explanation") -> str:
    from sledge.control import measure_of

    show = measure_of(result.service).show
    amounts = [
        f"{show(amount) if amount else 'nothing'} in {cluster}"
        for cluster, amount in result.largest_demand.items()
    ]
    return f"With nothing evicted, it could have {', '.join(amounts)}."
