"""A client of ssh-agent. paramiko's has no timeout, and talks only to $SSH_AUTH_SOCK."""

import socket
from dataclasses import dataclass

from paramiko import Message

from sledge.hosts.transport.ssh.deadline import Deadline
from sledge.hosts.transport.ssh.keys import CERTIFICATE, PublicKey

LIST, LISTED, SIGN, SIGNED = b"\x0b", b"\x0c", b"\x0d", b"\x0e"
RSA_FLAGS = {"rsa-sha2-256": 2, "rsa-sha2-512": 4}


@dataclass(frozen=True)
class Agent:
    """An ssh-agent's socket. Requests raise OSError if it is gone, times out or refuses."""

    path: str
    deadline: Deadline

    def keys(self) -> list[PublicKey]:
        reply = self._request(LIST, expect=LISTED)
        keys = []
        for _ in range(reply.get_int()):
            keys.append(PublicKey(reply.get_binary()))
            reply.get_binary()  # the key's comment
        return keys

    def sign(self, key: PublicKey, data: bytes, algorithm: str) -> bytes:
        request = Message()
        request.add_bytes(SIGN)
        request.add_string(key.blob)
        request.add_string(data)
        request.add_int(RSA_FLAGS.get(algorithm.removesuffix(CERTIFICATE), 0))
        return self._request(request.asbytes(), expect=SIGNED).get_binary()

    def _request(self, request: bytes, expect: bytes) -> Message:
        with socket.socket(socket.AF_UNIX) as agent:
            # Time out before the login does, so that the error blames the agent and not the host.
            agent.settimeout(self.deadline.left / 2)
            agent.connect(self.path)
            agent.sendall(len(request).to_bytes(4) + request)
            with agent.makefile("rb") as stream:
                reply = stream.read(int.from_bytes(stream.read(4)))
        if not reply.startswith(expect):
            raise OSError("it refused")
        return Message(reply[1:])
