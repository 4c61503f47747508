"""Run a command on a host over SSH, set up as OpenSSH's own configuration says."""

from sledge.hosts.transport.ssh.dialer import Dialer

__all__ = ["Dialer"]
