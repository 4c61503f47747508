"""Host requirements that several services share."""

from sledge.hosts import Command, Need


def program(path: str, remedy: str) -> Need:
    return Need(f"program {path}", Command(("sh", "-c", 'command -v -- "$1"', "sh", path)), remedy)


ROOT = Need(
    "sudo",
    Command(("true",), root=True),
    "Log in as root, or let this user run sudo without a password (NOPASSWD).",
)
TUN = Need(
    "TUN",
    Command(("sh", "-c", ": < /dev/net/tun"), root=True),
    "Run `modprobe tun`. A container needs /dev/net/tun and NET_ADMIN.",
)
