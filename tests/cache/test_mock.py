"""Admission, addresses and the order of changes."""

from urllib.parse import urlsplit

import pytest

from sledge import Controller, HostError, MockLab, load_testbed
from sledge.control import ApplyError
from tests.cache.lab import MB, actions, ask, node, readings
from tests.rigs.cli import write_testbed


@pytest.fixture
def lab(tmp_path):
    def load(slices, nodes=None, **keys):
        path = tmp_path / "testbed.yaml"
        nodes = nodes or {"edge": node()}
        return load_testbed(write_testbed(path, nodes=nodes, slices=slices, **keys))

    return load


def ports(plan):
    return {
        name: [urlsplit(url).port for url in each.remarks["address"].split(", ")]
        for name, each in plan.slices.items()
    }


def test_only_declared_storage_is_granted_in_whole_megabytes(lab, control):
    nodes = {"edge": node(), "diskless": node(host="other.example", storage=None)}
    plan = control.apply(lab({"a": ask(59.2) | {"value": 2}, "b": ask(41)}, nodes))
    assert plan.slices["a"].allocation == {"edge": 60}
    assert not plan.slices["b"].admitted


def test_one_cache_shrinks_before_another_grows(lab, mock):
    steps = []
    with Controller(mock, progress=steps.append) as control:
        control.apply(lab({"a": ask(20), "b": ask(80)}))
        steps.clear()
        swapped = lab({"a": ask(80), "b": ask(20)})
        assert actions(control.apply(swapped)) == {"storage-a": "update", "storage-b": "update"}
        assert steps[-2:] == ["shrinking edge storage-b", "updating edge storage-a"]
        assert not control.apply(swapped).changes


def test_a_slice_over_two_nodes_of_one_machine_has_a_port_on_each(lab, control):
    plan = control.apply(lab({"a": ask(150)}, {"one": node(), "two": node()}))
    assert len(set(ports(plan)["a"])) == 2


def test_a_running_cache_keeps_its_port_from_a_newcomer_that_wants_the_same(lab, control):
    first, second = "c25", "c60"  # their hashes are alike
    wished = ports(control.plan(lab({first: ask(1)})))[first]
    assert ports(control.apply(lab({second: ask(1)})))[second] == wished

    both = lab({first: ask(1), second: ask(1)})
    assert ports(control.apply(both)) == {first: [wished[0] + 1], second: wished}
    assert not control.apply(both).changes


def test_testbeds_on_one_machine_get_different_ports_and_are_refused_the_same(lab, control):
    [ours] = ports(control.apply(lab({"a": ask(1)})))["a"]
    [theirs] = ports(control.apply(lab({"a": ask(1)}, name="other")))["a"]
    assert ours != theirs
    clashing = lab({"a": ask(1)}, name="other", cache={"first_port": 20_000 + ours - theirs})
    with pytest.raises(HostError, match=rf"port {ours}: .* in the testbed lab"):
        control.apply(clashing)


@pytest.mark.parametrize(
    ("host", "section", "listen", "told"),
    [
        ("ops@edge.example:2222", {}, "0.0.0.0", "edge.example"),
        ("[2001:db8::1]:22", {}, "[::]", "[2001:db8::1]"),
        ("local", {}, "127.0.0.1", "127.0.0.1"),
        ("edge.example", {"listen": "192.0.2.7"}, "192.0.2.7", "192.0.2.7"),
        ("alias", {"address": "cache.example"}, "0.0.0.0", "cache.example"),
    ],
)
def test_the_address_is_one_that_it_listens_on(lab, mock, control, host, section, listen, told):
    testbed = lab({"a": ask(1)}, {"edge": node(host=host, cache=section)})
    [port] = ports(control.apply(testbed))["a"]
    assert control.status(testbed).slices["a"].remarks == {"address": f"http://{told}:{port}"}
    [conf] = mock.folder.rglob("nginx.conf")
    assert f"listen {listen}:{port}" in conf.read_text()


def test_a_host_without_nginx_is_told_before_anything_starts(lab, mock, control):
    mock.lack("edge.example", "program nginx")
    with pytest.raises(HostError, match=r"(?s)Install the package nginx.*Nothing was changed"):
        control.apply(lab({"a": ask(1)}))


def test_the_mock_cannot_start_with_an_origin_that_does_not_resolve(lab, control):
    with pytest.raises(ApplyError, match="cannot resolve the origin's name"):
        control.apply(lab({"a": ask(1, "http://media.invalid")}))


def test_a_hung_cache_is_found_within_a_minute(lab, tmp_path):
    now, testbed = 1000.0, lab({"a": ask(1)})
    with MockLab(tmp_path / "timed", clock=lambda: now) as mock, Controller(mock) as control:
        control.apply(testbed)
        mock.hang("edge")
        now += 59
        assert actions(control.apply(testbed)) == {"cache-a": "restart"}


def test_the_mock_fills_a_cache_to_its_grant_and_follows_a_resize(lab, tmp_path):
    now = 1000.0
    with MockLab(tmp_path / "timed", clock=lambda: now) as mock, Controller(mock) as control:
        control.apply(lab({"a": ask(50)}))
        now += 600
        for size in (50, 10):
            control.apply(testbed := lab({"a": ask(size)}))
            figures = readings(control, testbed)
            assert figures["stored_bytes", "a"] == figures["granted_bytes", "a"] == size * MB
            assert figures["hits_total", "a"] > figures["misses_total", "a"] > 0
