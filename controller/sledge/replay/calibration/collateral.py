"""Estimate each node's `collateral` from recorded runs."""

import json
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import yaml

from sledge.control import load_testbed
from sledge.errors import InputError, Mistake
from sledge.loading.testbed_file import testbed_in
from sledge.replay.calibration.fitting import Fit, Point, UnfitError, fit
from sledge.replay.recording.inputs import TESTBED
from sledge.replay.recording.run_folder import INPUTS, Recorded, Run
from sledge.services import SERVICES
from sledge.telemetry import nodes
from sledge.testbed import Collateral, Node, Testbed
from sledge.testbed.document import read_document
from sledge.testbed.editing import flow_style, rewrite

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
    def collateral(self) -> dict[str, Any]:
        """The keys for the node's `collateral`, with the margin added."""
        service, found = SERVICES[self.service], self.fit

        def with_margin(cost: float) -> float:
            return float(f"{round(cost * (1 + self.margin), 9):.3g}")

        costs: dict[str, Any] = {}
        per_unit, curve = found.per_unit, dict(found.curve)
        if service.step is None:
            costs["idle_cores"] = with_margin(found.idle)
        else:
            # Only radios have an idle cost, so here it is spread over the smallest amount seen.
            own_core = 1 if service.resource == "cores" else 0  # which is not collateral
            per_unit = max(per_unit + found.idle / found.amounts[0] - own_core, 0)
            if curve:
                first, cores = found.curve[0]
                curve = {found.amounts[0]: cores * found.amounts[0] / first} | curve
                beyond = (found.idle + cores - own_core * amount for amount, cores in curve.items())
                curve = dict(zip(curve, [*accumulate(beyond, max, initial=0.0)][1:], strict=True))
        if not curve:
            return costs | {"cores": with_margin(per_unit)}
        points = {int(n) if n == int(n) else n: with_margin(cores) for n, cores in curve.items()}
        return costs | {"cores_curve": points}

    def remarks(self) -> Iterator[str]:
        found, measure = self.fit, SERVICES[self.service].measure
        if found.curve:
            points = (f"{cores:.3g} at {measure.show(amount)}" for amount, cores in found.curve)
            yield f"no line fits, so fitted {found.idle:.3f} cores idle + {', '.join(points)}"
        elif found.per_unit:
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
    """The estimated costs of the services on each node of some runs."""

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
                costs = _typed(stated.get(service, Collateral()).model_dump(exclude_none=True))
                if estimate := fitted.get(service):
                    lines += (f"      # {remark}" for remark in estimate.remarks())
                    costs = _updated(costs, estimate)
                lines.append(f"      {service}: {flow_style(costs)}")
        return "\n".join(lines) + "\n"

    def write(self, path: str | Path) -> None:
        """Put the estimates into a testbed file, and keep all else that it has, comments too."""
        document = read_document(Path(path))
        testbed_in(document)
        listed = dict(document.data["nodes"])
        if absent := sorted({each.node for each in self.estimates} - listed.keys()):
            cause = f"has no {', '.join(absent)}, for which costs were fitted. Nothing was changed"
            document.refuse([Mistake(("nodes",), cause)])
        for each in self.estimates:
            stated = dict(listed[each.node].get("collateral") or {})
            key = next((key for key in stated if key.strip().lower() == each.service), each.service)
            stated[key] = _updated(stated.get(key) or {}, each)
            listed[each.node] = listed[each.node] | {"collateral": stated}
        rewrite(Path(path), document.data | {"nodes": listed}, check=testbed_in)


def _updated(costs: Mapping[str, Any], estimate: CostEstimate) -> dict[str, Any]:
    """One service's `collateral` as it is typed, with the estimate as its cost of cores."""
    kept = {key: text for key, text in costs.items() if key not in ("cores", "cores_curve")}
    return kept | _typed(estimate.collateral)


def _typed(costs: Mapping[str, Any]) -> dict[str, Any]:
    """Costs as they are typed in a file: as text, with no exponents."""

    def number(amount: float) -> str:
        return f"{amount:.9f}".rstrip("0").rstrip(".")

    def value(key: str, cost: Any) -> Any:
        if key == "cores_curve":
            return {number(amount): number(cores) for amount, cores in cost.items()}
        return f"{number(cost)} MB" if key == "storage" else number(cost)

    return {key: value(key, cost) for key, cost in costs.items()}


def calibrate(run: Run, *more: Run, margin: float = 0.2, settle: float = 2) -> Calibration:
    """Fit each service's cost on each node of some runs. Raises InputError if none can be fitted.

    `margin` is the least safety margin. The `settle` seconds after each event are left out.
    """
    runs = run, *more
    testbed = _one_testbed(runs)
    samples: dict[tuple[str, str], list[tuple[Point, bool]]] = defaultdict(list)
    for each in runs:
        for place, found in _samples(each, settle):
            samples[place] += found
    estimates, refusals = [], {}
    for (node, service), found in samples.items():
        if not (offer := node in testbed.nodes and SERVICES[service].offer(testbed, node)):
            continue
        try:
            fitted = fit([point for point, _ in found], divisible=len(offer.grains) != 1)
        except UnfitError as error:
            refusals[node, service] = str(error)
            continue
        saturated = sum(full for _, full in found) > len(found) / 10
        estimates.append(
            CostEstimate(node, service, fitted, max(margin, fitted.shortfall), saturated)
        )
    if not estimates:
        reasons = grouped(refusals) or ["No slice was seen running."]
        folders = " and ".join(str(each.folder) for each in runs)
        raise InputError(f"{folders} cannot support a fit.", *reasons)
    return Calibration(testbed, run.manifest.simulated, estimates, refusals)


def _one_testbed(runs: Sequence[Run]) -> Testbed:
    """The last run's testbed, with the nodes of all. Runs on different machines are refused."""
    seen: dict[str, Node] = {}
    for run in runs:
        if run.manifest.simulated != runs[0].manifest.simulated:
            raise InputError(f"only one of {runs[0].folder} and {run.folder} ran on the mock")
        testbed = load_testbed(run.folder / INPUTS / TESTBED)
        for name, node in testbed.nodes.items():
            if (host := seen.get(name, node).host) != node.host:
                raise InputError(
                    f"{run.folder} has {name} on {node.host}, and an earlier run has it on {host}. "
                    "Calibrate them apart"
                )
        seen |= testbed.nodes
    return replace(testbed, nodes=seen)


def _samples(run: Run, settle: float) -> Iterator[tuple[tuple[str, str], list[tuple[Point, bool]]]]:
    """Each node and service that ran, with its samples, and whether the CPU was full in each."""
    recorded = run.samples({metric.name for metric in _METRICS})
    windows = list(_quiet_intervals(run, recorded.times, settle))
    for series in recorded.select(nodes.GRANTED.name):
        if any(series.values.values()):
            node, service = series.labels["node"], series.labels["service"]
            busy = recorded.total(nodes.UTILIZATION.name, node=node)
            points = _points(recorded, windows, node=node, service=service).items()
            yield (node, service), [(point, busy.get(at, 0) > _SATURATED) for at, point in points]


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
