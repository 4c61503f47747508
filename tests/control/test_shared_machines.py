"""Machines that share a home, an identity or cores, and rosters that name other hosts."""

import json

import pytest

from sledge import Controller, HostError, MockLab, Policy
from tests.rigs.labs import asking, identities, lab, node, tasks

HOSTS = "server1.example", "server2.example"
NODES = {"a": node(1, "x310", storage="1 GB"), "b": node(2, "x310", cluster="d2", storage="1 GB")}
SLICES = {
    "ls1": asking("lte", 12),
    "ls2": asking("lte", 12, "d2"),
    "cc1": asking("cache", "100 MB", origin="http://origin.example/"),
    "cc2": asking("cache", "100 MB", "d2", origin="http://origin.example/"),
}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "lab.yaml"


@pytest.fixture(params=["share_home", "clone", "share_home clone"])
def twins(request, mock):
    for likeness in request.param.split():
        getattr(mock, likeness)(*HOSTS)
    return request.param


@pytest.mark.usefixtures("twins")
class TestMachinesThatLookAlike:
    def test_a_second_apply_changes_nothing(self, control, mock, file):
        testbed = lab(file, NODES, SLICES)
        control.apply(testbed)
        before = identities(mock)

        plan = control.apply(testbed)
        assert (plan.changes, plan.warnings) == ([], ())
        assert identities(mock) == before
        assert all(check.passed for check in control.doctor(testbed))
        control.destroy(testbed)
        assert not tasks(mock)

    def test_one_that_is_down_is_not_cleaned_by_the_other(self, control, mock, file):
        testbed = lab(file, NODES, SLICES)
        control.apply(testbed)
        before = identities(mock)
        mock.disconnect(HOSTS[1])

        assert control.apply(testbed, Policy(without=frozenset("b"))).changes == []
        mock.mend()
        assert control.apply(testbed).changes == []
        assert identities(mock) == before

    def test_a_node_moves_from_one_to_the_other(self, control, mock, file, twins):
        slices = {"ls": asking("lte", 12)}
        control.apply(lab(file, {"a": node(1, "x310")}, slices))
        moved = lab(file, {"a": node(1, "x310", host=HOSTS[1])}, slices)
        if twins == "share_home clone":  # nothing tells whose the folder is
            before = identities(mock)
            with pytest.raises(HostError, match="host name, machine id and folder of server1"):
                control.apply(moved)
            assert identities(mock) == before
            control.destroy(moved)

        control.apply(moved)
        assert {host for host, _, _ in tasks(mock)} == {HOSTS[1]}
        assert control.apply(moved).changes == []
        control.destroy(moved)
        assert not tasks(mock)


def test_folders_that_name_no_machine_are_known_by_their_roster(control, mock, file):
    mock.share_home(*HOSTS)
    testbed = lab(file, NODES, SLICES)
    control.apply(testbed)
    marks = [*mock.folder.rglob("machine.json")]
    assert len(marks) == 2
    for mark in marks:
        mark.unlink()

    assert control.apply(testbed).changes == []


def test_a_folder_that_others_can_write_to_is_refused_before_any_change(control, mock, file):
    control.apply(lab(file, NODES, SLICES))
    before = identities(mock)
    [folder] = mock.folder.glob("a/*")
    folder.chmod(0o777)

    with pytest.raises(HostError, match=f"{folder} can be written by other logins"):
        control.apply(lab(file, NODES, {}))
    assert identities(mock) == before


@pytest.mark.parametrize(
    ("keys", "warned"), [({}, True), ({"first_core": 6}, False), ({"overbook": True}, False)]
)
def test_two_nodes_on_the_same_cores_are_warned_of(file, caplog, keys, warned):
    lab(file, {"a": node(1), "b": node(1, **keys)}, {})
    assert ("nodes.b: shares a machine and CPU 1 with a" in caplog.text) == warned


def test_so_are_two_aliases_of_one_machine(control, mock, file, monkeypatch):
    connect = mock.connect
    monkeypatch.setattr(mock, "connect", lambda endpoint: connect(type(endpoint)(HOSTS[0])))
    [warning] = control.plan(lab(file, {"a": node(1), "b": node(2)}, {})).warnings
    assert warning.startswith("b shares a machine and CPU 1 with a")


def test_programs_on_one_cpu_share_it(tmp_path, file):
    now = [0.0]
    nodes = {n: node(1, cluster=n, cores=2, overbook=True) for n in "abc"}
    slices = {n: asking("transcode", cores, n) for n, cores in zip("abc", (1, 1, 0.2), strict=True)}
    with MockLab(tmp_path / "mock", clock=lambda: now[0]) as mock, Controller(mock) as control:
        testbed = lab(file, nodes, slices)
        control.apply(testbed)
        now[0] += 100
        used = [control.sample(testbed, n).units[0].usage.cpu_seconds for n in "abc"]
    assert used == pytest.approx([40, 40, 20])


class TestAHostsRoster:
    @pytest.fixture
    def logins(self, mock, monkeypatch):
        endpoints, connect = [], mock.connect
        monkeypatch.setattr(mock, "connect", lambda e: endpoints.append(e) or connect(e))
        return endpoints

    @pytest.fixture
    def testbed(self, mock, file):
        """One whose node has been told of a further host."""
        testbed = lab(file, {"a": node(1)}, {"tc": asking("transcode", 1)})
        with Controller(mock) as controller:
            controller.apply(testbed)
        [copy] = mock.folder.rglob("roster.json")
        roster = json.loads(copy.read_text())
        login = {"host": "other.example", "python": "/tmp/theirs", "identity_file": "/etc/hosts"}
        site = {"testbed": "lab", "node": "z", "endpoint": login}
        roster["entries"].append({"site": site, "place": ["other.example", "/z"]})
        copy.write_text(json.dumps(roster))
        return testbed

    def test_never_chooses_where_to_log_in(self, mock, testbed, logins, caplog):
        for _ in range(2):  # nor by way of the controller's own copy
            with Controller(mock) as controller:
                controller.apply(testbed)
                assert "--visit z" in controller.status(testbed).nodes["z"]
        with Controller(mock) as controller, pytest.raises(HostError, match="--visit z"):
            controller.destroy(testbed)
        assert "other.example" not in {each.host for each in logins}
        assert "z (other.example): was not logged in to" in caplog.text
        assert not tasks(mock)

    def test_is_followed_on_request_with_our_own_settings(self, mock, testbed, logins):
        with Controller(mock, visit=["z"]) as controller:
            controller.apply(testbed)
        [login] = [each for each in logins if each.host == "other.example"]
        assert (login.python, login.identity_file) == ("python3", None)
        with Controller(mock) as controller:
            assert controller.status(testbed).healthy


def test_an_outdated_copy_of_the_roster_raises_no_alarm(control, mock, file):
    nodes = {"a": node(1), "b": node(2, cluster="d2")}
    slices = {"tc1": asking("transcode", 1)}
    control.apply(lab(file, nodes, slices | {"tc2": asking("transcode", 1, "d2")}))
    smaller = lab(file, {"a": nodes["a"]}, slices)
    control.apply(smaller, Policy(unreachable=frozenset("a")))

    assert control.status(smaller).healthy


def test_connections_that_the_file_no_longer_needs_are_closed(mock, file, monkeypatch):
    sessions, connect = [], mock.connect
    monkeypatch.setattr(mock, "connect", lambda e: sessions.append(connect(e)) or sessions[-1])
    slices = {"tc": asking("transcode", 1)}
    with Controller(mock, hold="serve") as controller:
        for timeout in (5, 6, 7):
            testbed = lab(file, {"a": node(1)}, slices, ssh={"timeout": timeout}, wifi={})
            controller.sample(testbed, "a")
            controller.apply(testbed)

        assert [session.is_open for session in sessions] == [False, False, True]
        with Controller(mock) as other, pytest.raises(HostError, match="is held by `serve`"):
            other.apply(testbed)
