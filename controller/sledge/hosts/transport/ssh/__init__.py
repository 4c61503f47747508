"""An SSH client on paramiko that runs commands on hosts and follows OpenSSH's configuration."""

from sledge.hosts.transport.ssh.dialer import Dialer

__all__ = ["Dialer"]
