"""A new release restarts only what must restart, and delivers the rest in place."""

from dataclasses import replace

import pytest

from sledge import InputError, Policy
from sledge.hosts import Command, Process, Symptom
from sledge.services import SERVICES
from tests.rigs.labs import asking, identities, lab, node

NEW_CHECK = Symptom("something new", "A new check has found it.", fatal=False)


@pytest.fixture
def testbed(control, tmp_path):
    slices = {"ls": asking("lte", 12), "tc": asking("transcode", 1)}
    testbed = lab(tmp_path / "lab.yaml", {"a": node(1, "x310")}, slices)
    control.apply(testbed)
    return testbed


@pytest.fixture
def upgrade(monkeypatch):
    """Have a release make the EPC differently."""

    def upgrade(edit, also=lambda enb: enb):
        make = SERVICES["lte"].units
        edits = {"srsepc": edit, "srsenb": also}
        monkeypatch.setattr(
            SERVICES["lte"],
            "units",
            lambda *args: [
                edits[unit.program](unit) if isinstance(unit, Process) else unit
                for unit in make(*args)
            ],
        )

    return upgrade


def appending(path, text):
    return lambda unit: replace(unit, files={**unit.files, path: unit.files[path] + text})


def with_new_check(unit):
    return replace(unit, health=replace(unit.health, symptoms=(NEW_CHECK,)))


def changes(plan):
    return {change.unit.name[:3]: (change.action, change.why) for change in plan.changes}


@pytest.mark.parametrize("path", ["programs/carry_sqns.py", "epc.conf"])
def test_new_code_or_a_new_comment_restarts_nothing(control, mock, testbed, upgrade, path):
    before = identities(mock)
    upgrade(appending(path, "\n# A comment.\n"))

    assert changes(control.apply(testbed)) == {"epc": ("update", f"With no restart: {path}.")}
    assert identities(mock) == before
    assert control.plan(testbed).changes == []


def test_a_new_teardown_and_its_program_reach_a_running_unit(control, mock, testbed, upgrade):
    [sims] = mock.folder.rglob("epc-*/subscribers.csv")
    sims.write_text("what srsepc has counted")
    fixed = appending("programs/carry_sqns.py", "print('fixed')\n")
    upgrade(lambda unit: replace(fixed(unit), teardown=(Command(("true", "fixed")),)))
    control.apply(testbed)

    [epc] = [s.unit for s in control.sample(testbed, "a").units if s.unit.name.startswith("epc")]
    assert epc.teardown == (Command(("true", "fixed")),)
    assert (sims.parent / "programs/carry_sqns.py").read_text().endswith("print('fixed')\n")
    assert sims.read_text() == "what srsepc has counted"


def test_a_new_health_check_reaches_a_running_unit(control, mock, testbed, upgrade):
    [log] = mock.folder.rglob("epc-*/log")
    log.write_text(f"{log.read_text()}something new\n")
    assert control.status(testbed).states["ls"] == "running"
    upgrade(with_new_check)

    control.apply(testbed)
    assert NEW_CHECK.meaning in [f for unit in control.status(testbed).units for f in unit.findings]


def test_a_new_setting_restarts_and_the_plan_names_it(control, testbed, upgrade):
    upgrade(appending("epc.conf", "secret = 1\n"), also=with_new_check)
    assert changes(control.plan(testbed)) == {
        "epc": ("restart", "Its settings have changed: epc.conf."),
        "enb": ("restart", "It goes with epc-192.0.2.10."),
    }


def test_a_slice_is_restarted_on_request(control, testbed):
    plan = control.apply(testbed, Policy(restart=frozenset({"tc"})))
    assert changes(plan) == {"ffm": ("restart", "A restart was asked for.")}
    with pytest.raises(InputError, match='there is no slice "tx"'):
        control.apply(testbed, Policy(restart=frozenset({"tx"})))
