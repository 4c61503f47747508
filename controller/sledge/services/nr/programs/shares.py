"""Give a gNB its slices' shares over its WebSocket, and judge whether they are in force.

The gNB's reply proves little. Its scheduler queues four changes and drops a fifth, while the reply
is a success. It then believes that it has the share, and ignores the same one if it is sent again.
"""

from __future__ import annotations

import json
import socket
from contextlib import closing
from typing import Mapping, Sequence

import websocket

from .files import SST
from .gnb_log import UeReport

_COMMANDS_PER_PERIOD = 2
"""Half of the queue, since a report may be from just before the last commands were sent."""
_PATIENCE_SECONDS = 10
_BACKLOG_BYTES = 10_000


class RefusedError(Exception):
    """The gNB has answered a command with an error."""


class Shares:
    """The percentage of the cell that the gNB has been told for each SD."""

    def __init__(self, address: tuple[str, int], plmn: str, prbs: int) -> None:
        self._address, self._plmn, self._prbs = address, plmn, prbs
        self._sent: dict[int, tuple[int, int]] = {}
        """The least and the most of each SD."""
        self._doubted: set[int] = set()
        self._period, self._allowance = 0, 0
        self._changed_in: dict[int, int] = {}
        """The gNB's period in which each SD was last sent."""

    def blocks(self, ratio: int) -> int:
        return int(ratio / 100 * self._prbs)

    def age(self, sd: int, ratio: int) -> int:
        """For how many periods the gNB has had this share."""
        return self._period - self._changed_in[sd] if self._sent.get(sd) == (ratio, ratio) else 0

    def doubt(self, sd: int) -> None:
        """Have a share sent again, after a different one, so that the gNB does not ignore it."""
        self._doubted.add(sd)

    def push(self, ratios: Mapping[int, int], period: int) -> bool:
        """Send what this period allows, with shrinking shares first.

        Tells whether the scheduler has had all of `ratios` since before the period began.
        """
        if period > self._period:
            self._period, self._allowance = period, _COMMANDS_PER_PERIOD
        while self._allowance and (due := self._due(ratios)):
            limits = next(iter(due.values()))
            members = [sd for sd in due if due[sd] == limits]
            self._allowance -= 1
            for sd in members:  # if the reply is lost, the gNB may have either share
                self._sent.pop(sd, None)
                self._changed_in[sd] = period
            self._send(members, *limits)
            self._sent.update(dict.fromkeys(members, limits))
            self._doubted.difference_update(members)
        return not self._due(ratios) and period > max(self._changed_in.values(), default=0)

    def _due(self, ratios: Mapping[int, int]) -> dict[int, tuple[int, int]]:
        """The limits that are yet to be sent. While any shrink, only those."""
        one_block = next(ratio for ratio in range(101) if self.blocks(ratio))
        wanted = {
            sd: (0, ratio or one_block) if sd in self._doubted else (ratio, ratio)
            for sd, ratio in ratios.items()
        }
        self._doubted -= {sd for sd in wanted if wanted[sd] == self._sent.get(sd)}
        due = {sd: limits for sd, limits in wanted.items() if limits != self._sent.get(sd)}
        shrinking = {sd: due[sd] for sd in due if due[sd][1] < self._sent.get(sd, (0, 1))[1]}
        return shrinking or due

    def _send(self, sds: Sequence[int], least: int, most: int) -> None:
        policies = {
            "resourceType": "PRB",
            "rRMPolicyMemberList": [{"plmn": self._plmn, "sst": SST, "sd": sd} for sd in sds],
            "min_prb_policy_ratio": least,
            "max_prb_policy_ratio": most,
        }
        url = "ws://{}:{}".format(*self._address)
        # With a socket of its own, the library would obey the proxy variables.
        link = socket.create_connection(self._address, _PATIENCE_SECONDS)
        with link, closing(websocket.create_connection(url, socket=link)) as gnb:
            gnb.send(json.dumps({"cmd": "rrm_policy_ratio_set", "policies": policies}))
            reply = json.loads(gnb.recv())
        if "error" in reply:
            raise RefusedError(reply["error"])


def evidence_against(blocks: int, reports: Sequence[Sequence[UeReport]]) -> str | None:
    """How a slice's reports show that it does not have a share of `blocks`, if they do.

    An idle slice proves nothing either way.
    """
    downlink, uplink = (
        sum(ue.blocks[side] for ues in reports for ue in ues) / len(reports) for side in (0, 1)
    )
    if (used := max(downlink, uplink)) > 1.1 * blocks + 1:  # signalling comes on top
        return f"it uses {used:.1f} RBs, and has {blocks}"
    waiting = all(sum(ue.queued for ue in ues) > _BACKLOG_BYTES for ues in reports)
    if waiting and downlink < blocks / 2:
        return f"it gets {downlink:.1f} of its {blocks} RBs, though its data waits"
    return None
