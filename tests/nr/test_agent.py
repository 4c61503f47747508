"""The agent on a host, against a real WebSocket peer that has the gNB's faults."""

import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from websockets.sync.server import serve

from sledge.services.nr.programs import agent as program
from sledge.services.nr.programs.core import Amf, Registration
from sledge.services.nr.programs.files import Status
from sledge.services.nr.programs.gnb_log import GnbLog
from sledge.services.nr.programs.shares import Shares

CAPTURED = Path(__file__).with_name("captured")
POOL, PRBS = range(1, 17), 52


class Gnb:
    """As OCUDU does, it queues four changes, drops a fifth, and skips what it believes it has."""

    def __init__(self, log):
        self.log, self.error, self.loses = log, None, 0
        self.believed = dict.fromkeys(POOL, (0, 0))
        self.scheduled, self.queue, self.most = dict(self.believed), [], 0
        log.touch()

    def answer(self, link):
        policies = json.loads(link.recv())["policies"]
        limits = tuple(int(policies[f"{m}_prb_policy_ratio"] / 100 * PRBS) for m in ("min", "max"))
        sds = (each["sd"] for each in policies["rRMPolicyMemberList"])
        changes = {sd: limits for sd in sds if self.believed[sd] != limits and not self.error}
        self.believed |= changes
        if changes and self.loses:
            self.loses -= 1
        elif changes and len(self.queue) == 4:
            self.say("[SCHED   ] [W] Discarding indication PDU. Cause: PDU pool is empty")
        elif changes:
            self.queue.append(changes)
        link.send(json.dumps({"error": self.error} if self.error else {}))

    def say(self, *lines):
        with self.log.open("a") as log:
            log.writelines(f"{line}\n" for line in lines)

    def advance(self, ues):
        """Run for one period, in which each UE downloads all that its slice allows."""
        while self.queue:
            self.scheduled |= self.queue.pop(0)
            self.most = max(self.most, sum(most for _, most in self.scheduled.values()))
        self.say(f"Scheduler cell pci=1 metrics: nof_dl_slots=250 nof_ues={len(ues)}")
        for ue in ues:
            blocks, rnti = self.scheduled[min(ue.sds)][1], hex(0x4600 + ue.amf_id)
            self.say(
                f"[RRC     ] [I] ue={ue.amf_id} c-rnti={rnti}: DCCH UL ulInformationTransfer",
                f"[NGAP    ] [I] Tx PDU ue={ue.amf_id} ran_ue=0 amf_ue={ue.amf_id}: Uplink",
                f"Scheduler UE rnti={rnti} metrics: dl_bs=48.9k dl_nof_prbs={250 * blocks}",
            )

    @property
    def shares(self):
        return {sd: most for sd, (least, most) in self.scheduled.items() if most and least == most}


class Core:
    """Stands for both the database and the AMF."""

    def __init__(self):
        self.sims, self.ues, self.told = {}, [], []
        self.obeys, self.down = True, False

    def ping(self):
        if self.down:
            raise ConnectionRefusedError("Connection refused")

    def provision(self, sims):
        self.ping()
        self.sims = {imsi: sd for imsi, (sd, _) in sims.items()}

    def registrations(self):
        return self.ues

    def deregister(self, imsi):
        self.told.append(imsi)
        self.ues = [ue for ue in self.ues if not (self.obeys and ue.imsi == imsi)]

    def attach(self, imsi):
        self.ues.append(Registration(imsi, len(self.ues) + 1, frozenset([self.sims[imsi]])))


class Cell:
    def __init__(self, gnb, address):
        self.gnb, self.core, self.file = gnb, Core(), Path("policy.json")
        log, shares = GnbLog(gnb.log), Shares(address, "00101", PRBS)
        self.agent = program.Agent(self.file, POOL, log, shares, self.core, self.core)

    def write(self, **slices):
        """Each slice is its SD, its percentage and its IMSIs."""
        parts = [
            {"slice": name, "sd": sd, "ratio": ratio, "sims": dict.fromkeys(imsis)}
            for name, (sd, ratio, *imsis) in slices.items()
        ]
        self.file.write_text(json.dumps(parts))

    def run(self, periods):
        for _ in range(periods):
            self.gnb.advance(self.core.ues)
            self.agent.step()

    def enforce(self, **slices):
        """Write a policy, and run until the agent says that it is in force."""
        self.write(**slices)
        for _ in range(12):
            self.run(1)
            if self.acknowledged:
                return self.gnb.shares
        pytest.fail(f"not acknowledged: {self.status}")

    @property
    def status(self):
        return Status.parse(Path("status").read_text())

    @property
    def acknowledged(self):
        return self.status.enforced == hashlib.sha256(self.file.read_bytes()).hexdigest()


@pytest.fixture
def cell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(program, "POLL_SECONDS", -1)
    gnb = Gnb(tmp_path / "log")
    with serve(gnb.answer, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield Cell(gnb, server.socket.getsockname())


def test_shares_are_in_force_once_acknowledged_and_shrink_before_they_grow(cell):
    assert cell.enforce(a=(1, 50), b=(2, 25), c=(3, 10)) == {1: 26, 2: 13, 3: 5}
    assert cell.enforce(a=(1, 10), b=(2, 50), d=(4, 25)) == {1: 5, 2: 26, 4: 13}
    assert cell.gnb.most == 44


def test_nothing_is_lost_while_the_radio_stalls(cell):
    cell.enforce(a=(1, 50))
    cell.write(**{f"s{sd}": (sd, 2 * sd) for sd in range(1, 9)})
    for _ in range(20):
        cell.agent.step()
    assert not cell.acknowledged
    cell.run(8)
    assert cell.acknowledged
    assert cell.gnb.shares == {sd: sd for sd in range(1, 9)}
    assert "pool is empty" not in cell.gnb.log.read_text()


def test_a_change_that_the_log_says_was_dropped_is_sent_again(cell):
    cell.enforce(a=(1, 50), b=(2, 25))
    cell.gnb.loses = 1
    assert cell.enforce(b=(2, 25)) == {1: 26, 2: 13}
    cell.gnb.say("[SCHED   ] [W] [   825.4] Discarding indication PDU. Cause: PDU pool is empty")
    cell.run(6)
    assert cell.gnb.shares == {2: 13}


@pytest.mark.parametrize(
    ("ratio", "evidence"),
    [
        (10, "it uses 13.0 RBs, and has 5"),
        (75, "it gets 13.0 of its 39 RBs, though its data waits"),
    ],
)
def test_a_change_that_is_lost_in_silence_is_reported_and_repaired(cell, ratio, evidence):
    cell.enforce(a=(1, 25, "1"))
    cell.core.attach("1")
    cell.run(12)
    assert (cell.status.doubts, cell.status.ues[0].blocks) == ([], 13)
    cell.gnb.loses = 1
    cell.enforce(a=(1, ratio, "1"))
    cell.run(10)
    assert cell.status.doubts == [[1, evidence]]
    cell.run(12)
    assert (cell.status.doubts, cell.gnb.shares) == ([], {1: int(ratio / 100 * PRBS)})


def test_a_ue_that_moves_is_deregistered_and_no_other(cell):
    cell.enforce(a=(1, 50, "1", "2"))
    cell.core.attach("1")
    cell.core.attach("2")
    cell.enforce(a=(1, 50, "1"), b=(2, 25, "2"))
    assert (cell.core.told, cell.core.sims) == (["2"], {"1": 1, "2": 2})


def test_a_former_tenants_ue_never_gets_the_share_of_an_s_nssai_that_is_used_again(
    cell, monkeypatch
):
    monkeypatch.setattr(program, "DEREGISTER_SECONDS", 0)
    cell.enforce(old=(1, 50, "1"), other=(2, 10))
    cell.core.attach("1")
    cell.core.obeys = False
    assert cell.enforce(new=(1, 50, "2"), other=(2, 25)) == {2: 13}
    assert cell.status.strangers == [["1", 1]]
    cell.core.obeys = True
    cell.run(4)
    assert (cell.gnb.shares, cell.status.strangers) == ({1: 26, 2: 13}, [])


def test_a_deadline_takes_the_rbs_while_the_core_is_down(cell, monkeypatch):
    cell.enforce(a=(1, 50, "1"), b=(2, 25))
    cell.core.down = True
    cell.write(b=(2, 25))
    cell.run(3)
    assert (cell.gnb.shares, cell.acknowledged, cell.status.broken) == ({2: 13}, False, False)
    monkeypatch.setattr(program, "BROKEN_SECONDS", 0)
    cell.run(1)
    assert cell.status.broken
    assert "The core's database does not answer: Connection refused." in cell.status.faults


def test_a_refusal_or_a_damaged_policy_is_reported_and_changes_no_share(cell):
    cell.enforce(a=(1, 50))
    cell.file.write_text('[{"sd": 1')
    cell.run(2)
    assert cell.status.faults[0].startswith("The policy cannot be read")
    cell.gnb.error = "value out of range"
    cell.write(a=(1, 25))
    cell.run(2)
    assert cell.status.faults == ["The gNB does not take its shares: value out of range."]
    assert (cell.gnb.shares, cell.acknowledged) == ({1: 26}, False)


def test_the_captured_log_gives_each_ues_rbs_also_after_it_is_cut_back(tmp_path):
    path, log = tmp_path / "log", GnbLog(tmp_path / "log")
    attach = (CAPTURED / "gnb-start-and-attach.txt").read_text()
    path.write_text("x" * 9000 + "\n")
    log.read()
    (tmp_path / "log.1").write_text(path.read_text() + attach)
    path.write_text((CAPTURED / "metrics-log.txt").read_text())
    log.read()
    [[first, second, _]] = log.reports
    assert first == (1, (13.7e6, 647e3), (23.092, 0.892), 48.9e3)
    assert second.amf_id is None


def test_the_captured_list_of_the_amf_gives_each_ues_slice():
    class Page(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write((CAPTURED / "amf-ue-info.json").read_bytes())

    with HTTPServer(("127.0.0.1", 0), Page) as server:
        threading.Thread(target=server.handle_request).start()
        assert [*Amf(*server.server_address, 0).registrations()] == [
            ("001010000000001", 1, {1}),
            ("001010000000002", 2, {2}),
        ]
