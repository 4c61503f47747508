"""A cell's agent: make its gNB and its core follow the policy file, and report how they do.

Its settings are in agent.json. It needs no controller, so it also carries out a deadline, at which
the host replaces the policy file.
"""

from __future__ import annotations

import hashlib
import json
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Iterator, Mapping, NamedTuple, Sequence

from .core import Amf, Database, Registration
from .files import STATUS, Status, UeStatus
from .gnb_log import GnbLog, UeReport
from .shares import Shares, evidence_against

TICK_SECONDS = 0.1
POLL_SECONDS = 0.5
"""Between two looks at the core."""
BROKEN_SECONDS = 30
"""A fault that lasts so long means that the cell needs a restart."""
DEREGISTER_SECONDS = 10
"""How long a UE has to leave its former slice, before that is reported and it is told again."""
_AVERAGED_REPORTS = 4


class Grant(NamedTuple):
    """The slice that has an SD, and its percentage of the cell."""

    slice: str = ""
    ratio: int = 0


class Agent:
    """One cell's state. Each step does what it can, whichever of the cell's programs has failed."""

    def __init__(
        self,
        policy: Path,
        pool: Sequence[int],
        log: GnbLog,
        shares: Shares,
        database: Database,
        amf: Amf,
    ) -> None:
        self._file, self._pool = policy, pool
        self._log, self._shares, self._database, self._amf = log, shares, database, amf
        self._grants: dict[int, Grant] = {}
        self._sims: dict[str, tuple[int, Any]] = {}
        self._read = self._provisioned = self._checked = self._enforced = ""
        """The policy's digest, as far as it has come: file, database, AMF, and then gNB."""
        self._safe: dict[int, Grant] = {}
        """Each SD's grant when it was last seen to have no stranger. It gets no more than this."""
        self._ues: list[Registration] = []
        self._strangers: dict[tuple[str, int], float] = {}
        """Since when each IMSI has had a session in an SD that is not its own."""
        self._told: dict[str, float] = {}
        self._doubts: dict[int, str] = {}
        self._faults: dict[str, tuple[float, str]] = {}
        self._losses = self._periods = 0
        self._polled_at, self._advanced_at = 0.0, time.monotonic()

    def step(self) -> None:
        with self._attempt("The policy cannot be read"):
            self._read_policy()
        with self._attempt("The gNB's log cannot be read"):
            self._log.read()
        with self._attempt("The gNB does not take its shares"):
            self._push_shares()
        if self._checked != self._read or time.monotonic() > self._polled_at + POLL_SECONDS:
            with self._attempt("The core's database does not answer"):
                self._provision()
            with self._attempt("The AMF does not answer"):
                self._evict_strangers()
            self._polled_at = time.monotonic()
            self._write_status()

    @contextmanager
    def _attempt(self, failure: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # the other steps must go on, since one may be a deadline's
            if failure not in self._faults:
                print(f"{failure}: {error!r}", flush=True)
            since = self._faults.get(failure, (time.monotonic(),))[0]
            self._faults[failure] = since, f"{failure}: {str(error)[:200]}."
        else:
            self._faults.pop(failure, None)

    def _read_policy(self) -> None:
        content = self._file.read_bytes()
        if (digest := hashlib.sha256(content).hexdigest()) != self._read:
            slices = json.loads(content)
            grants = {each["sd"]: Grant(each["slice"], int(each["ratio"])) for each in slices}
            sims = {i: (each["sd"], sim) for each in slices for i, sim in each["sims"].items()}
            self._grants, self._sims, self._read = grants, sims, digest

    def _provision(self) -> None:
        if self._provisioned == self._read:
            self._database.ping()
        else:
            self._database.provision(self._sims)
            self._provisioned = self._read

    def _evict_strangers(self) -> None:
        """Deregister each UE that has a session outside its slice, and note which SDs are clear."""
        now, self._ues = time.monotonic(), list(self._amf.registrations())
        if self._provisioned != self._read:
            return  # a stranger could register again
        own = {imsi: sd for imsi, (sd, _) in self._sims.items()}
        found = [(ue.imsi, sd) for ue in self._ues for sd in ue.sds if sd != own.get(ue.imsi)]
        self._strangers = {each: self._strangers.get(each, now) for each in found}
        self._told = {i: at for i, at in self._told.items() if now < at + DEREGISTER_SECONDS}
        for imsi in {imsi for imsi, _ in found} - self._told.keys():
            print(f"Deregistering IMSI {imsi}, which has left its slice.", flush=True)
            self._amf.deregister(imsi)
            self._told[imsi] = now
        clear = set(self._pool) - {sd for _, sd in found}
        self._safe.update((sd, self._grants.get(sd, Grant())) for sd in clear)
        self._checked = self._read

    def _ratio(self, sd: int) -> int:
        """What an SD may have now. It never grows, or changes hands, with a stranger in it."""
        wanted, safe = self._grants.get(sd, Grant()), self._safe.get(sd, Grant())
        return min(wanted.ratio, safe.ratio) if wanted.slice == safe.slice else 0

    def _push_shares(self) -> None:
        ratios, log = {sd: self._ratio(sd) for sd in self._pool}, self._log
        if log.losses > self._losses:
            print("The scheduler has dropped a message. Sending all shares again.", flush=True)
            self._losses = log.losses
            for sd in self._pool:
                self._shares.doubt(sd)
        if log.periods > self._periods:
            self._periods, self._advanced_at = log.periods, time.monotonic()
            self._judge_shares(ratios)
        sent = self._shares.push(ratios, log.periods)
        settled = self._checked == self._read and len(self._overdue()) == len(self._strangers)
        if sent and settled and self._enforced != self._read:
            self._enforced = self._read
            self._write_status()
            shown = ", ".join(f"{g.slice} {ratios[sd]}%" for sd, g in self._grants.items())
            print(f"The policy is in force: {shown or 'no slice'}.", flush=True)

    def _judge_shares(self, ratios: Mapping[int, int]) -> None:
        """Compare what each SD has used since its last change with its share."""
        by_sd = [self._by_sd(report) for report in self._log.reports]
        for sd, ratio in ratios.items():
            if self._shares.age(sd, ratio) <= len(by_sd):
                continue
            blocks = self._shares.blocks(ratio)
            if evidence := evidence_against(blocks, [report[sd] for report in by_sd]):
                print(f"The share of SD {sd} is not in force: {evidence}.", flush=True)
                self._doubts[sd] = evidence
                self._shares.doubt(sd)
            else:
                self._doubts.pop(sd, None)

    def _by_sd(self, report: list[UeReport]) -> Mapping[int, list[UeReport]]:
        connected = (ue for ue in self._ues if ue.sds and ue.amf_id is not None)
        sds: dict[int | None, int] = {ue.amf_id: min(ue.sds) for ue in connected}
        grouped = defaultdict(list)
        for ue in report:
            grouped[sds.get(ue.amf_id, 0)].append(ue)
        return grouped

    def _overdue(self) -> list[tuple[str, int]]:
        late = time.monotonic() - DEREGISTER_SECONDS
        return [each for each, since in self._strangers.items() if since < late]

    def _ue_statuses(self) -> Iterator[UeStatus]:
        recent = list(self._log.reports)[-_AVERAGED_REPORTS:]
        for ue in (ue for ue in self._ues if ue.sds and ue.amf_id is not None):
            own = [each for report in recent for each in report if each.amf_id == ue.amf_id]
            if own:
                down, up = (sum(each.bits[side] for each in own) / 8 / len(own) for side in (0, 1))
                blocks = sum(each.blocks[0] for each in own) / len(own)
                yield UeStatus(ue.imsi, min(ue.sds), round(down), round(up), round(blocks, 2))

    def _write_status(self) -> None:
        now, faults = time.monotonic(), list(self._faults.values())
        if (silence := now - self._advanced_at) > BROKEN_SECONDS:
            faults.append((self._advanced_at, f"The gNB hangs: no report for {silence:.0f} s."))
        status = Status(
            ues=list(self._ue_statuses()),
            enforced=self._enforced,
            broken=any(now - since > BROKEN_SECONDS for since, _ in faults),
            faults=[text for _, text in faults],
            doubts=sorted(self._doubts.items()),
            strangers=self._overdue(),
        )
        with self._attempt("The status cannot be written"):
            draft = Path(f"{STATUS}.new")
            draft.write_text(status.text())
            draft.chmod(0o644)  # for the login, whose folder this is
            draft.replace(STATUS)


def main() -> None:
    settings = json.loads(Path("agent.json").read_text())
    agent = Agent(
        Path(settings["policy"]),
        settings["pool"],
        GnbLog(Path(settings["log"])),
        Shares(tuple(settings["gnb"]), settings["plmn"], settings["prbs"]),
        Database(settings["database"], settings["apn"]),
        Amf(*settings["amf"]),
    )
    while True:
        agent.step()
        time.sleep(TICK_SECONDS)


if __name__ == "__main__":
    main()
