import json
from dataclasses import replace

import pytest

from sledge import Controller, InputError, MockLab
from sledge.control import ApplyError, Policy
from sledge.errors import HostError
from sledge.esp import Grant
from sledge.hosts import Observed, Scene, Tail
from sledge.services import SERVICES, Situation
from tests.wifi.labs import CAPTURED, actions, arena, ends, figures, findings, link, n210

WIFI = SERVICES["wifi"]


def units_of(testbed):
    return list(WIFI.units(Situation(testbed), {"a": [Grant("edge1", 1, "192.0.2.1", (1,))]}))


def test_three_channels_carry_three_links_and_the_fourth_waits(control, tmp_path):
    slices = {f"s{n}": link(f"d{n}", value=10 - n) for n in range(1, 5)}
    plan = control.apply(arena(tmp_path, slices))
    assert ends(plan) == {"s1": ("1", "viewer1"), "s2": ("6", "viewer2"), "s3": ("11", "viewer3")}
    assert "WiFi channels" in plan.slices["s4"].reason

    del slices["s2"]
    plan = control.apply(arena(tmp_path, slices))
    assert ends(plan) == {"s1": ("1", "viewer1"), "s4": ("6", "viewer2"), "s3": ("11", "viewer3")}
    assert {change.node for change in plan.changes} == {"edge2", "edge4", "viewer2"}


def test_a_second_apply_changes_nothing(control, tmp_path):
    testbed = arena(tmp_path, {"a": link(video=True), "b": link("d2", client="viewer1")})
    assert len(control.apply(testbed).changes) == 6
    assert not control.apply(testbed).changes


def test_a_running_link_keeps_its_channel_and_client_when_earlier_ones_come_free(control, tmp_path):
    control.apply(arena(tmp_path, {"a": link(), "b": link("d2")}))
    plan = control.apply(arena(tmp_path, {"b": link("d2")}))
    assert ends(plan) == {"b": ("6", "viewer2")}
    assert {change.action for change in plan.changes} == {"stop"}


def test_a_client_serves_one_slice(control, tmp_path):
    slices = {"a": link(client="viewer1"), "b": link("d2", client="viewer1", value=2)}
    plan = control.apply(arena(tmp_path, slices))
    assert ends(plan) == {"b": ("1", "viewer1")}
    assert "WiFi client viewer1" in plan.slices["a"].reason


def test_a_client_that_a_waiting_slice_names_is_given_out_last(control, tmp_path):
    slices = {"any": link(value=2), "named": link(client="viewer1")}
    assert ends(control.apply(arena(tmp_path, slices))) == {"any": ("1", "viewer2")}


def test_a_link_that_takes_any_client_makes_way_for_one_that_names_it(control, tmp_path):
    control.apply(arena(tmp_path, {"any": link()}))
    plan = control.apply(arena(tmp_path, {"any": link(), "named": link("d2", client="viewer1")}))
    assert ends(plan) == {"any": ("1", "viewer2"), "named": ("6", "viewer1")}


def test_a_link_that_is_not_preemptible_keeps_its_client(control, tmp_path):
    pinned = {"any": link(preemptible=False)}
    control.apply(arena(tmp_path, pinned))
    plan = control.apply(arena(tmp_path, pinned | {"named": link("d2", client="viewer1", value=9)}))
    assert (ends(plan), plan.changes) == ({"any": ("1", "viewer1")}, [])


def test_a_slice_may_have_several_links_even_on_one_node(control, tmp_path):
    radios = [n210(1), {"model": "x310", "address": "192.0.2.50", "roles": ["wifi"]}]
    testbed = arena(tmp_path, {"a": link(links=2)}, nodes={"edge1": {"radios": radios}})
    plan = control.apply(testbed)
    assert plan.slices["a"].allocation == {"edge1": 2}
    assert ends(plan) == {"a": ("1, 6", "viewer1, viewer2")}
    assert not control.apply(testbed).changes


@pytest.mark.parametrize(("machine", "host"), [("edge1", "e1.example"), ("viewer1", "v1.example")])
def test_a_lost_machines_channel_is_not_reused_until_it_is_back(
    control, mock, tmp_path, machine, host
):
    control.apply(arena(tmp_path, {"a": link()}, channels=[1]))
    mock.disconnect(host)
    testbed = arena(tmp_path, {"b": link("d2")}, channels=[1])
    plan = control.apply(testbed, Policy(without=frozenset({machine})))
    assert "WiFi channels" in plan.slices["b"].reason

    mock.mend()
    assert ends(control.apply(testbed)) == {"b": ("1", "viewer1")}


def test_a_link_leaves_a_lost_client_and_its_channel(control, mock, tmp_path):
    testbed = arena(tmp_path, {"a": link()})
    control.apply(testbed)
    mock.disconnect("v1.example")
    plan = control.apply(testbed, Policy(without=frozenset({"viewer1"})))
    assert ends(plan) == {"a": ("6", "viewer2")}


def test_an_occupied_channel_also_blocks_those_that_overlap_it(tmp_path):
    situation = Situation(arena(tmp_path), occupied=frozenset({"WiFi channel 5"}))
    assert WIFI.pools(situation)["WiFi channels"] == 2


def test_a_dead_client_takes_the_link_down_until_apply_repairs_it(control, mock, tmp_path):
    testbed = arena(tmp_path, {"a": link(video=True)})
    control.apply(testbed)
    mock.crash("viewer1", "wifi-*")
    status = control.status(testbed)
    assert status.states["a"] == "down"
    assert "No ping crosses between edge1 and viewer1 on channel 1" in findings(status)
    assert "The video has stalled" in findings(status)

    assert ("viewer1", "player-a-ch1", "restart") in actions(control.apply(testbed))
    assert control.status(testbed).states["a"] == "running"


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ((CAPTURED / "transceiver-errors.txt").read_text().splitlines()[1], "thread"),
        ("MemoryError: std::bad_alloc", "Raise kernel.shmmax"),
        ("Expected FPGA compatibility number 11, but got 10:", "uhd_image_loader"),
        ("RuntimeError: LookupError: KeyError: No devices found for ----->", "N210 at 192.0.2.1 "),
    ],
)
def test_a_radio_that_fails_is_explained_and_rolled_back(control, mock, tmp_path, line, advice):
    testbed = arena(tmp_path, {"a": link()})
    mock.fail("ready", node="edge1", output=line)
    with pytest.raises(ApplyError) as failure:
        control.apply(testbed)
    assert advice in str(failure.value).replace(line, "")
    assert not control.status(testbed).units


def test_overflows_are_reported_and_restart_nothing(control, mock, tmp_path):
    testbed = arena(tmp_path, {"a": link()})
    control.apply(testbed)
    [log] = mock.folder.glob("edge1/**/log")
    with log.open("a") as file:
        file.write("usrp_source :error: In the last 750 ms, 3 overflows occurred.\n")
    status = control.status(testbed)
    assert status.states["a"] == "degraded"
    assert "does not keep up with the radio" in findings(status)
    assert not control.apply(testbed).changes


def test_a_mock_ping_crosses_only_to_the_right_peer(tmp_path):
    near, far = units_of(arena(tmp_path, {"a": link()}))
    strangers = [
        units_of(arena(tmp_path, {"a": link()}, **keys))[1]
        for keys in ({"channels": [6]}, {"name": "other"}, {"sample_rate": "5 MHz"})
    ]

    def answered_by(*others):
        scene = Scene(near, tmp_path, 0, 0, 0, (near, *others))
        return WIFI.imitations[near.program].answers(scene)

    assert answered_by(far)
    assert not answered_by(*strangers)


def test_two_testbeds_cannot_drive_one_radio(control, tmp_path):
    control.apply(arena(tmp_path, {"a": link()}))
    with pytest.raises(HostError, match=r"radio 192\.0\.2\.1: It is in use .* testbed lab"):
        control.apply(arena(tmp_path, {"a": link()}, name="other"))


def test_a_host_needs_nginx_only_once_a_slice_streams(control, mock, tmp_path):
    mock.lack("e1.example", "program nginx")
    assert control.apply(arena(tmp_path, {"a": link()})).slices["a"].admitted
    with pytest.raises(HostError, match="Install the package nginx"):
        control.apply(arena(tmp_path, {"a": link(video=True)}))


def test_a_missing_video_is_found_before_anything_starts(control, mock, tmp_path):
    mock.lack("e1.example", "video source")
    testbed = arena(tmp_path, {"a": link(video=True)}, video={"source": "/srv/clip.mp4"})
    with pytest.raises(HostError, match=r"(?s)can read at /srv/clip\.mp4.*Nothing was changed"):
        control.apply(testbed)


def test_video_starts_and_stops_without_touching_the_link(control, tmp_path):
    control.apply(arena(tmp_path, {"a": link()}))
    for video, action in ((True, "start"), (False, "stop")):
        plan = control.apply(arena(tmp_path, {"a": link(video=video)}))
        assert actions(plan) == {
            ("edge1", "dash-a-ch1", action),
            ("viewer1", "player-a-ch1", action),
        }


@pytest.mark.parametrize(
    ("rate", "kilobits", "stalls"),
    [("1.4 Mbit/s", 1000, False), ("600 kbit/s", 400, False), ("100 kbit/s", 150, True)],
)
def test_simulated_video_follows_the_shaped_rate(tmp_path, rate, kilobits, stalls):
    now = [1000.0]
    testbed = arena(tmp_path, {"a": link(video=True)}, rate=rate)
    with MockLab(clock=lambda: now[0]) as mock, Controller(mock) as control:
        control.apply(testbed)
        now[0] += 60
        seen = figures(control, testbed, "a")
    assert seen["video_bitrate_bytes_per_second"] == kilobits * 1000 / 8
    assert (seen["video_stalls_total"] > 0, seen["video_buffer_seconds"] == 0) == (stalls, stalls)
    downlink = seen["link_throughput_bytes_per_second downlink"]
    assert downlink > 10 * seen["link_throughput_bytes_per_second uplink"] > 0
    assert seen["link_bytes_total downlink"] == pytest.approx(60 * downlink, rel=0.01)


@pytest.mark.parametrize(("idle", "fatal"), [({}, False), ({"idle_seconds": 31}, True)])
def test_a_player_is_restarted_if_it_has_hung_and_not_if_it_waits(tmp_path, idle, fatal):
    player = units_of(arena(tmp_path, {"a": link(video=True)}))[-1]
    report = {"bitrate": 1, "buffer_seconds": 0, "stalls": 1, "stalled_seconds": 99} | idle
    observed = Observed(
        player, running=True, tails={"viewing.json": Tail(json.dumps(report), age=0)}
    )
    assert [finding.fatal for finding in WIFI.findings(observed, [])] == [fatal]


def test_a_stale_or_damaged_report_gives_no_figures(tmp_path):
    unit = units_of(arena(tmp_path, {"a": link()}))[0]
    fresh = Tail('{"received_bytes": 5, "bytes_per_second": 1}\n', age=1)
    sound, stale, damaged = (
        Observed(unit, running=True, tails={"traffic.json": tail})
        for tail in (fresh, replace(fresh, age=60), replace(fresh, text="\0\0"))
    )
    assert [sample.value for sample in WIFI.samples([sound, stale, damaged])] == [5, 1]
    assert [finding.fatal for finding in WIFI.findings(stale, [])] == [True]


def test_a_link_is_placed_with_the_transcoder_that_it_streams(control, tmp_path):
    film = {"service": "transcode", "demand": {"d1": 1}, "output": "dash"}
    nodes = {"edge1": {"radios": []}, "edge2": {"cluster": "d1"}, "edge3": {"cluster": "d1"}}
    testbed = arena(tmp_path, {"film": film, "tv": link(source="film")}, nodes=nodes)
    plan = control.apply(testbed)
    assert plan.slices["tv"].allocation.keys() == plan.slices["film"].allocation.keys()
    assert not control.apply(testbed).changes
    assert "film" in control.plan(arena(tmp_path, {"tv": link(source="film")})).slices["tv"].reason
    for wrong, error in (
        ({"output": "mp4"}, "output: dash"),
        ({"demand": {"d2": 1}}, "nothing in d1"),
    ):
        with pytest.raises(InputError, match=f"slices.tv.source: film .*{error}"):
            arena(tmp_path, {"film": film | wrong, "tv": link(source="film")})
