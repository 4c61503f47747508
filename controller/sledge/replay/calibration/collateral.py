"""Estimate each node's `collateral` from a recorded run."""

import json
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import yaml

from sledge.control import load_testbed
from sledge.errors import InputError
from sledge.replay.calibration.fitting import Fit, Point, UnfitError, fit
from sledge.replay.recording.inputs import TESTBED
from sledge.replay.recording.run_folder import INPUTS, Recorded, Run
from sledge.services import SERVICES
from sledge.telemetry import nodes
from sledge.testbed import Collateral, Testbed

_METRICS = (nodes.INSTANCES, nodes.GRANTED, nodes.USED_CORES, nodes.UTILIZATION)
_SATURATED = 0.95


@dataclass(frozen=True)
class CostEstimate:
    """What one service costs on one node."""

    node: str
    service: str
    fit: Fit
    margin: float
    saturated: bool
    """Whether the node ran out of CPU, so that the service may have wanted more than it burnt."""

    @property
    def collateral(self) -> dict[str, float]:
        service, scale = SERVICES[self.service], 1 + self.margin
        if service.step is None:
            costs = {"idle_cores": self.fit.idle, "cores": self.fit.per_unit}
        else:
            # Only radios have an idle cost, so here it is spread over the smallest amount seen.
            whole = self.fit.per_unit + self.fit.idle / self.fit.amounts[0]
            own_core = 1 if service.resource == "cores" else 0  # which is not collateral
            costs = {"cores": max(whole - own_core, 0)}
        return {key: float(f"{round(cost * scale, 9):.3g}") for key, cost in costs.items()}

    def remarks(self) -> Iterator[str]:
        found, measure = self.fit, SERVICES[self.service].measure
        if found.per_unit:
            unit = measure.singular or measure.unit
            yield f"fitted {found.idle:.3f} cores idle + {found.per_unit:.3g} per {unit}"
        else:
            yield f"fitted {found.idle:.3f} cores a radio, with this run's traffic"
        quality = "" if found.r_squared is None else f"R² {found.r_squared:.3f}, "
        amounts = [*(f"{each:g}" for each in found.amounts[:-1]), measure.show(found.amounts[-1])]
        yield (
            f"{quality}scatter {found.scatter:.3f} cores, {found.samples} samples at "
            f"{', '.join(amounts)}; margin {self.margin:.0%}"
        )
        if self.saturated:
            yield "The node's CPU was saturated, so the true cost may be higher."


@dataclass(frozen=True)
class Calibration:
    """The estimated costs of the services on each node of a run."""

    testbed: Testbed
    simulated: bool
    estimates: Sequence[CostEstimate]
    refusals: Mapping[tuple[str, str], str]
    """Why there is no estimate, by node and service."""

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": 1,
            "simulated": self.simulated,
            "estimates": [
                asdict(each) | {"collateral": each.collateral} for each in self.estimates
            ],
            "refusals": [
                {"node": node, "service": service, "reason": reason}
                for (node, service), reason in self.refusals.items()
            ],
        }

    def to_yaml(self) -> str:
        """Each node's whole `collateral`, keeping what the testbed file had beyond the fit."""
        lines = [
            "# Simulated: these are the mock's own assumptions, and no real host's costs."
            if self.simulated
            else "# Paste each collateral under its node in the testbed file.",
            "nodes:",
        ]
        for node in dict.fromkeys(each.node for each in self.estimates):
            lines += [f"  {node if yaml.safe_load(node) == node else json.dumps(node)}:"]
            lines += ["    collateral:"]
            fitted = {each.service: each for each in self.estimates if each.node == node}
            stated = self.testbed.nodes[node].collateral
            for service in {**fitted, **stated}:
                costs = stated.get(service, Collateral()).model_dump(exclude_none=True)
                if estimate := fitted.get(service):
                    lines += (f"      # {remark}" for remark in estimate.remarks())
                    costs |= estimate.collateral
                lines.append(f"      {service}: {{{', '.join(map(_typed, costs.items()))}}}")
        return "\n".join(lines) + "\n"


def _typed(cost: tuple[str, float]) -> str:
    key, amount = cost
    number = f"{amount:.9f}".rstrip("0").rstrip(".")
    return f"{key}: {number} MB" if key == "storage" else f"{key}: {number}"


def calibrate(run: Run, *, margin: float = 0.2, settle: float = 2) -> Calibration:
    """Fit each service's cost on each node of a run. Raises InputError if nothing can be fitted.

    `margin` is the least safety margin. The `settle` seconds after each event are left out.
    """
    testbed = load_testbed(run.folder / INPUTS / TESTBED)
    recorded = run.samples({metric.name for metric in _METRICS})
    windows = list(_quiet_intervals(run, recorded.times, settle))
    estimates, refusals = [], {}
    for series in recorded.select(nodes.GRANTED.name):
        node, service = series.labels["node"], series.labels["service"]
        offer = node in testbed.nodes and SERVICES[service].offer(testbed, node)
        if not (offer and any(series.values.values())):
            continue
        points = _points(recorded, windows, node=node, service=service)
        try:
            found = fit(list(points.values()), divisible=len(offer.grains) != 1)
        except UnfitError as error:
            refusals[node, service] = str(error)
            continue
        busy = recorded.total(nodes.UTILIZATION.name, node=node)
        saturated = sum(busy.get(at, 0) > _SATURATED for at in points) > len(points) / 10
        estimates.append(
            CostEstimate(node, service, found, max(margin, found.shortfall), saturated)
        )
    if not estimates:
        reasons = grouped(refusals) or ["No slice was seen running in it."]
        raise InputError(f"{run.folder} cannot support a fit.", *reasons)
    return Calibration(testbed, run.manifest.simulated, estimates, refusals)


def grouped(refusals: Mapping[tuple[str, str], str]) -> list[str]:
    """Word the refusals, with one sentence for all nodes that share a service and a reason."""
    places = defaultdict(list)
    for (node, service), why in refusals.items():
        places[service, why].append(node)
    return [f"{service} on {', '.join(on)}: {why}." for (service, why), on in places.items()]


def _quiet_intervals(
    run: Run, times: Sequence[float], settle: float
) -> Iterator[tuple[float, float]]:
    """Pairs of successive sample times with no event between them, or shortly before them."""
    moments = [entry.at for entry in run.timeline]
    for before, now in pairwise(times):
        if past := bisect_right(moments, now):
            latest = run.timeline[past - 1]
            if before >= latest.at + latest.late + settle:
                yield before, now


def _points(
    recorded: Recorded, windows: Sequence[tuple[float, float]], **labels: str
) -> dict[float, Point]:
    instances, granted, used = (recorded.total(metric.name, **labels) for metric in _METRICS[:3])
    return {
        now: Point(instances[now], granted[now], used[now])
        for before, now in windows
        if granted.get(now) and granted.get(before) == granted[now] and now in used
    }
