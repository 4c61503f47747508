"""The route that tells what each running slice does now, for the page's plots."""

import re
from collections import defaultdict

from pydantic import BaseModel, Field

from sledge.hosts import Container
from sledge.server.api.auth import App, Caller
from sledge.server.api.routes.common import Router
from sledge.server.api.schemas import ApiResponse
from sledge.services import SERVICES
from sledge.telemetry import Snapshot

_THROUGHPUT = re.compile(r"sledge_slice_(\w+_)?throughput_bytes_per_second")

router = Router()


class SliceRates(BaseModel):
    """One slice's rates between its nodes' last two samples, summed over the nodes."""

    cores: float | None = Field(default=None, description="Used by the programs that are its own.")
    quota: float | None = Field(default=None, description="The cores that its containers may use.")
    throughput: dict[str, float] = Field(default={}, description="Bytes a second, by direction.")


class Rates(ApiResponse):
    """The rates of the caller's slices that have any, by name."""

    slices: dict[str, SliceRates]


@router.get("/rates")
def rates(app: App, caller: Caller) -> Rates:
    """The CPU and throughput of your running slices, from the latest samples."""
    found, own = _rates(app.loop.sampler.snapshot()), app.requests.slices(caller)
    shown = {name: found[name] for name, status in own.items() if status.admitted and name in found}
    return Rates(simulated=app.loop.controller.simulated, slices=shown)


def _rates(snapshot: Snapshot) -> dict[str, SliceRates]:
    found: defaultdict[str, SliceRates] = defaultdict(SliceRates)
    live = snapshot.live
    for unit in (seen.unit for seen in live if seen.running and len(seen.unit.shares) == 1):
        if (cores := snapshot.readings[unit.node].cores.get(unit.name)) is not None:
            own = found[unit.shares[0].slice]
            own.cores = round((own.cores or 0) + cores, 4)
            if isinstance(unit, Container):
                own.quota = round((own.quota or 0) + unit.cores, 4)
    for name, service in SERVICES.items():
        for sample in service.samples([seen for seen in live if seen.unit.service == name]):
            if _THROUGHPUT.fullmatch(sample.metric.name):
                total, direction = (
                    found[sample.labels["slice"]].throughput,
                    sample.labels["direction"],
                )
                total[direction] = total.get(direction, 0) + sample.value
    return found
