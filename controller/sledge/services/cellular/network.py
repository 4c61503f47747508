"""The commands that create and remove a cell's network namespaces, links and routes.

Each core has a namespace of its own, with a veth pair to the node, since its programs bind fixed
addresses. srsepc, for one, has the names of its abstract sockets compiled in.
"""

from typing import Any, NamedTuple

from sledge.hosts import Command
from sledge.services.cellular.cell import Cell

_MTU = 1600  # a subscriber's full packet, with the headers of GTP-U around it
# srsue makes its device only once it has attached, and each new address clears the routes.
_KEEP_DEFAULT_ROUTE = """
ip -n "$0" -oneline monitor address | while read -r _; do
    ip -n "$0" route replace default dev {device} 2> /dev/null
done &
exec "$@"
"""


class NetworkSetup(NamedTuple):
    """A program's network namespace, and the commands that create and remove it."""

    namespace: str
    wrapper: tuple[str, ...]
    """What goes before the program on its command line."""
    setup: tuple[Command, ...]
    teardown: tuple[Command, ...]


def core_network(cell: Cell[Any], core: str) -> NetworkSetup:
    namespace, link = cell.label(f"sledge-{core}"), cell.label(cell.service)
    setup = as_root(
        f"ip netns add {namespace}",
        f"ip link add {link} mtu {_MTU} type veth peer name node mtu {_MTU} netns {namespace}",
        f"ip address add {cell.node_address}/30 dev {link}",
        f"ip link set {link} up",
        f"ip -n {namespace} address add {cell.core_address}/30 dev node",
        f"ip -n {namespace} link set node up",
        f"ip -n {namespace} route add default via {cell.node_address}",
        f"ip netns exec {namespace} sysctl -qw net.ipv4.ip_forward=1",
        f"ip route add {cell.subscriber_subnet} via {cell.core_address}",
        *_nat_rules(cell, link, "-I"),
    )
    # Deleting the namespace also deletes the link, but too late for a restart to reuse its name.
    teardown = as_root(
        *_nat_rules(cell, link, "-D"), f"ip link delete {link}", f"ip netns delete {namespace}"
    )
    return NetworkSetup(namespace, ("ip", "netns", "exec", namespace), setup, teardown)


def ue_network(cell: Cell[Any], subscriber: str) -> NetworkSetup:
    """Give a software UE its own namespace. In the node's, its traffic would bypass the radio."""
    namespace = f"{cell.label('sledge-ue')}-{subscriber}"
    setup = as_root(f"ip netns add {namespace}", f"ip -n {namespace} link set lo up")
    wrapper = ("sh", "-c", _KEEP_DEFAULT_ROUTE.format(device=cell.service), namespace)
    return NetworkSetup(namespace, wrapper, setup, as_root(f"ip netns delete {namespace}"))


def _nat_rules(cell: Cell[Any], link: str, action: str) -> list[str]:
    if not cell.settings.nat:
        return []
    subscribers = cell.subscriber_subnet
    # Docker sets the FORWARD chain to drop whatever is not accepted by name.
    rules = [
        f"-t nat {action} POSTROUTING -s {subscribers} ! -o {link} -j MASQUERADE",
        f"{action} FORWARD -i {link} -s {subscribers} -j ACCEPT",
        f"{action} FORWARD -o {link} -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT",
    ]
    return [f"iptables -w {rule}" for rule in rules]


def as_root(*lines: str) -> tuple[Command, ...]:
    return tuple(Command(tuple(line.split()), root=True) for line in lines)
