"""Find nodes that share a machine and would promise the same cores twice."""

from collections import defaultdict
from collections.abc import Hashable, Mapping

from sledge.testbed.model import Testbed


def shared_cores(testbed: Testbed, machine_of: Mapping[str, Hashable]) -> dict[str, str]:
    """What is wrong and what to do, for each node that has a CPU of an earlier node."""
    owners: defaultdict[Hashable, dict[int, str]] = defaultdict(dict)
    found: dict[str, str] = {}
    for name, node in testbed.nodes.items():
        if name not in machine_of or node.overbook:
            continue
        for cpu in node.usable_cores:
            if (owner := owners[machine_of[name]].setdefault(cpu, name)) != name:
                found.setdefault(
                    name,
                    f"shares a machine and CPU {cpu} with {owner}, so both would promise it. "
                    "Part them with `first_core`, or set `overbook: true`",
                )
    return found
