"""The parsers, on output captured from the real programs."""

import re
from pathlib import Path

import pytest

from sledge.esp import Grant
from sledge.hosts import Observed, Tail
from sledge.services import SERVICES, Situation
from sledge.services.cellular.clock import CLOCK
from sledge.services.lte.health import RECONNECT
from sledge.services.lte.reports import MEMBERS, ROWS
from tests.lte.lab import ask, lab, readings

CAPTURED = Path(__file__).parent / "captured"
UE1 = ROWS.format(1010000000001)
LINES = (CAPTURED / "1010000000001_metrics.csv").read_text().splitlines(keepends=True)
AT_24_BLOCKS = "".join(LINES[:13])
STUB = (CAPTURED / "70_metrics.csv").read_text().splitlines(keepends=True)
PENDING = f"The move of ue1 to a is pending. {RECONNECT}", False


@pytest.fixture
def units(tmp_path):
    """The masks, EPC and eNB of a cell where slice a has number 1 and ue1, and b has number 2."""
    testbed = lab(tmp_path, {"a": ask(24, "ue1"), "b": ask(3)})
    grants = {
        "a": [Grant("edge1", 24, "192.0.2.10", (3,) * 8)],
        "b": [Grant("edge1", 3, "192.0.2.10", (3,))],
    }
    return list(SERVICES["lte"].units(Situation(testbed), grants))


def observe(units, texts, age=0.5):
    masks, epc, enb = units
    tails = {path: Tail(text, age) for path, text in texts.items()}
    return [Observed(masks, True), Observed(epc, True), Observed(enb, True, tails=tails)]


def misplaced_ues(units, texts):
    observed = observe(units, texts)
    return [(f.message, f.fatal) for f in SERVICES["lte"].findings(observed[-1], observed)]


def symptoms(process, log):
    return [s for s in process.health.symptoms if re.search(s.pattern, log, re.MULTILINE)]


def test_rows_become_samples_in_base_units(units):
    now = readings(observe(units, {UE1: AT_24_BLOCKS, ROWS.format(70): "".join(STUB)}))
    assert now["sledge_slice_resource_blocks", "a"] == 24
    assert now["sledge_slice_resource_blocks_used", "a"] == 4224 / 251
    assert now["sledge_slice_connected_ues", "a"] == 1
    assert now["sledge_slice_throughput_bytes_per_second", "downlink", "a"] == 11.5949e6 / 8
    assert now["sledge_ue_throughput_bytes_per_second", "uplink", "a", "ue1"] == 265504 / 8
    assert now["sledge_slice_throughput_bytes_per_second", "downlink", "b"] == 0


def test_a_brokers_clock_turns_rates_into_radio_time(units):
    start, end = (int(line.split(",")[0]) for line in LINES[11:13])
    clock = f"{start - 100} 7.000000\n{end + 100} {7 + (end - start + 200) / 4000:.6f}\n"
    now = readings(observe(units, {UE1: AT_24_BLOCKS, CLOCK.format("broker"): clock}))
    rate = now["sledge_slice_throughput_bytes_per_second", "downlink", "a", "radio"]
    assert rate == pytest.approx(4 * 11.5949e6 / 8)
    assert now["sledge_slice_resource_blocks_used", "a"] == pytest.approx(4 * 4224 / 251)


def test_rows_of_a_ues_older_connection_are_passed_over(units):
    newer = [line.replace(",70,", ",71,") for line in LINES[11:13]]
    text = newer[0] + LINES[11] + newer[1] + LINES[12].replace("11.5949", "0")
    now = readings(observe(units, {UE1: text}))
    assert now["sledge_slice_throughput_bytes_per_second", "downlink", "a"] == 11.5949e6 / 8


def test_a_file_that_has_stopped_growing_is_a_ue_that_has_left(units):
    now = readings(observe(units, {UE1: AT_24_BLOCKS}, age=10))
    assert now["sledge_slice_connected_ues", "a"] == 0
    assert ("sledge_ue_throughput_bytes_per_second", "downlink", "a", "ue1") not in now


@pytest.mark.parametrize(
    "text", [LINES[0], LINES[0] + LINES[12][:40], LINES[12].replace("11.5949", "inf"), ""]
)
def test_a_header_a_torn_row_or_an_infinite_rate_counts_as_nothing(units, text):
    now = readings(observe(units, {UE1: text}))
    assert now["sledge_slice_throughput_bytes_per_second", "downlink", "a"] == 0


@pytest.mark.parametrize(
    ("number", "expected"),
    [
        (1, []),
        (2, [PENDING, ("A phone that has left b uses its RBs until it reconnects.", False)]),
        (0, [PENDING]),
    ],
)
def test_a_ue_is_judged_by_the_slice_that_the_scheduler_has_it_in(units, number, expected):
    assert (
        misplaced_ues(units, {UE1: AT_24_BLOCKS, MEMBERS.format(number): "70::1.00\n"}) == expected
    )


def test_a_ue_without_an_imsi_is_reported_once_an_attach_would_have_ended(units):
    header, row = STUB
    starved = row.replace(",6,1,0,", ",6,1,9000,")
    message = "The UE with RNTI 70 never gave its IMSI, so it is in no slice."
    assert misplaced_ues(units, {ROWS.format(70): header + row}) == []
    assert misplaced_ues(units, {ROWS.format(70): header + row * 12}) == [(message, False)]
    assert misplaced_ues(units, {ROWS.format(70): header + starved * 12}) == [(message, True)]


@pytest.mark.parametrize(
    ("name", "meaning"),
    [
        ("scope-enb-radio-failure", "Is the X310 at 192.0.2.10 powered and free?"),
        ("scope-enb-wrong-plmn", "The EPC refused it."),
        ("scope-epc-no-sctp", "The kernel has no SCTP."),
    ],
)
def test_a_failure_that_prints_the_ready_line_is_still_fatal(units, name, meaning):
    process, log = units[1 if "epc" in name else 2], (CAPTURED / f"{name}.stdout.txt").read_text()
    assert re.search(process.health.signs[0].pattern, log)
    assert symptoms(process, log)[0].fatal
    assert meaning in symptoms(process, log)[0].meaning


@pytest.mark.parametrize(("stack", "ready"), [("scope", True), ("stock", False)])
def test_both_stacks_show_every_sign_but_only_scope_proves_that_it_slices(units, stack, ready):
    _, epc, enb = units
    logs = {
        None: (CAPTURED / f"{stack}-enb-attach.stdout.txt").read_text(),
        epc.name: (CAPTURED / f"{stack}-epc-attach.stdout.txt").read_text(),
    }
    [proof] = enb.health.proofs
    assert all(re.search(sign.pattern, logs[sign.unit]) for sign in enb.health.signs)
    assert bool(re.search(proof.pattern, logs[None])) == ready
    assert symptoms(enb, logs[None]) == symptoms(epc, logs[epc.name]) == []


def test_rntis_warn_and_then_call_for_a_restart_before_scopes_table_overflows(units):
    def verdict(rnti):
        line = f"RACH:  tti=341, preamble=35, offset=0, temp_crnti={rnti:#x}\n"
        return [symptom.fatal for symptom in symptoms(units[2], line)]

    assert all(verdict(rnti) == [] for rnti in range(70, 448))
    assert all(verdict(rnti) == [False] for rnti in range(448, 544))
    assert all(verdict(rnti) == [True] for rnti in [*range(544, 1100), 0x1000, 0xFFF3])


@pytest.mark.parametrize(
    "line",
    [
        "06:10:01.123456 [RF  ] [I] Overflow",
        "06:10:01.123456 [RF  ] [I] Late (detected in rx call)",
        "2026-12-21T06:10:01.123456 [RF     ] [I] Underflow",
    ],
)
def test_lost_samples_are_reported_but_restart_nothing(units, line):
    assert [symptom.fatal for symptom in symptoms(units[2], line)] == [False]
