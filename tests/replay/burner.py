"""A radio service whose one real process burns a known amount of CPU for each unit granted."""

import sys

from sledge.hosts import Command, Files, Process, Share
from sledge.services import Offer, Service
from sledge.testbed import Slice, quantities
from sledge.testbed.fields import Cluster, Count

IDLE, PER_UNIT = 0.04, 0.01

# It runs ahead of other programs where it may, so that its load is even on a busy machine too.
# Where it may not, it keeps to a budget of CPU time, and so makes up for what was withheld.
_PROGRAM = f"""
import contextlib, os, time
with contextlib.suppress(PermissionError):
    os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
due, last = time.process_time(), time.monotonic()
while True:
    time.sleep(0.03)
    with open("../grant/amount") as file:
        cores = {IDLE} + {PER_UNIT} * float(file.read())
    now = time.monotonic()
    due, last = due + cores * (now - last), now
    while time.process_time() < due:
        pass
"""


class BurnerSlice(Slice):
    demand: dict[Cluster, Count]


class Burner(Service):
    name = "burner"
    measure = quantities.RESOURCE_BLOCKS
    slice_kind = BurnerSlice

    def offer(self, testbed, node):
        return Offer(grains=(1,) * 20)

    def units(self, situation, grants):
        for name, [grant] in grants.items():
            where = {"node": grant.node, "service": self.name, "group": name}
            share = Share(name, grant.amount, grant.device, grant.grains)
            yield Files(name="grant", files={"amount": str(grant.amount)}, shares=(share,), **where)
            command = Command((sys.executable, "-S", "-c", _PROGRAM))
            yield Process(name="stack", program="burner", command=command, stage=1, **where)
