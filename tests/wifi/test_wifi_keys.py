import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from sledge.errors import InputError
from sledge.services import SERVICES
from sledge.services.wifi.phy import FREQUENCIES, Waveform
from sledge.services.wifi.settings import settings_on
from tests.wifi.labs import arena, link, n210

VIRTUAL = {"model": "virtual", "roles": ["wifi"]}


def client(host="v.example", radio=None, **keys):
    return {"viewer": {"host": host, "radio": radio or n210(99), **keys}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channels": [1, 2]}, "wifi.channels: 1 and 2 overlap, since each is 10 MHz wide"),
        ({"channels": [1, 4], "sample_rate": "20 MHz"}, "1 and 4 overlap"),
        ({"channels": [6, 6]}, "has channel 6 twice"),
        ({"channels": [15]}, "wifi.channels[0]: there is no channel 15"),
        ({"sample_rate": "7 MHz"}, "should be 5 MHz, 10 MHz or 20 MHz"),
        (
            {"clients": client(radio={"model": "n310", "address": "192.0.2.9"})},
            "an N310's clock cannot make WiFi's 10 MHz. Set wifi.sample_rate to 5 MHz",
        ),
        ({"tx_gain": 30}, "wifi.tx_gain: should be less than or equal to 1"),
        ({"rate": "4 Mbit/s"}, "wifi.rate: is more than the 2.94 Mbit/s that qpsk_1_2 carries"),
        ({"nodes": {"edge1": {"wifi": {"rate": "4 Mbit/s"}}}}, "nodes.edge1.wifi.rate: is more"),
        ({"clients": client(wifi={"rate": "4 Mbit/s"})}, "wifi.clients.viewer.wifi.rate: is more"),
        ({"nodes": {"edge1": {"wifi": {"sample_rate": "5 MHz"}}}}, "belongs to the whole testbed"),
        ({"environment": {"A=B": "c"}}, "should be the name of a variable"),
        ({"video": {"bitrates": []}}, "should list 1 to 8 bitrates"),
        ({"video": {"source": "clip.mp4"}}, "an absolute path on the node, or a URL"),
        ({"clients": {"edge1": client()["viewer"]}}, "is also the name of a node"),
        ({"clients": client("e1.example", n210(1))}, "192.0.2.1 is already a radio of edge1"),
        ({"clients": client(radio=VIRTUAL)}, "Make all of WiFi's radios virtual, or none"),
        (
            {"nodes": {"edge1": {"radios": [VIRTUAL]}}, "clients": client(radio=VIRTUAL)},
            'must be on the same host as edge1: "e1.example"',
        ),
        ({"slices": {"a": link(client="viewer9")}}, 'Did you mean "viewer1"?'),
        ({"slices": {"a": link(links=2, client="viewer1")}}, "slices.a.client: carries one link"),
        ({"slices": {"a": link(links=1.5)}}, "is not a whole number"),
        ({"slices": {"a": link(video="/srv/clip.mp4")}}, "slices.a.video: should be true or false"),
    ],
)
def test_a_mistake_is_refused_with_its_line_and_cause(tmp_path, keys, message):
    with pytest.raises(InputError) as refusal:
        arena(tmp_path, size=1, **keys)
    [mistake] = refusal.value.mistakes
    assert message in str(mistake)
    assert mistake.line


def test_radios_on_different_hosts_may_share_an_address(tmp_path):
    testbed = arena(tmp_path, size=1, clients=client(radio=n210(1)))
    assert list(SERVICES["wifi"].machines(testbed)) == ["viewer"]


def test_settings_may_be_spelt_as_gnu_radio_shows_them(tmp_path):
    keys = {"encoding": "16QAM 1/2", "sample_rate": "10e6", "channels": "1, 6", "tx_gain": "60%"}
    settings = settings_on(arena(tmp_path, **keys), "edge1")
    assert [getattr(settings, key) for key in keys] == ["qam16_1_2", 10e6, (1, 6), 0.6]


def test_narrow_channels_may_lie_closer_together(tmp_path):
    testbed = arena(tmp_path, channels=[1, 2, 3], sample_rate="5 MHz")
    assert settings_on(testbed, "edge1").channels == (1, 2, 3)


def test_a_machine_overrides_only_the_keys_that_it_sets(tmp_path):
    testbed = arena(
        tmp_path,
        nodes={"edge1": {"wifi": {"rx_gain": 0.1}}},
        clients=client(wifi={"tx_gain": 0.2}),
        tx_gain=0.5,
        rx_gain=0.6,
    )
    machines = [settings_on(testbed, name) for name in ("edge1", "edge2", "viewer")]
    assert [(m.tx_gain, m.rx_gain) for m in machines] == [(0.5, 0.1), (0.5, 0.6), (0.2, 0.6)]


def test_channels_lie_where_802_11_puts_them():
    assert [FREQUENCIES[n] / 1e6 for n in (1, 6, 11, 14, 178)] == [2412, 2437, 2462, 2484, 5890]


@pytest.mark.parametrize(
    ("encoding", "samples"), [("bpsk_1_2", 41280), ("qpsk_1_2", 20880), ("qam64_3_4", 4960)]
)
def test_a_full_frame_takes_the_samples_of_its_encoding(encoding, samples):
    assert Waveform(10e6, encoding, 0, 0).samples(1492) == samples


@pytest.mark.parametrize("encoding", ["bpsk_1_2", "qpsk_1_2", "qam64_3_4"])
def test_the_default_rate_fits_the_air_whatever_the_size_of_the_packets(tmp_path, encoding):
    settings = settings_on(arena(tmp_path, encoding=encoding), "edge1")
    waveform, rate = settings.waveform(virtual=False), settings.shaped_rate(virtual=False)
    for size in range(20, 1493):
        packets_per_second = rate / 8 / max(size + 14, waveform.least_charge)
        assert packets_per_second * waveform.samples(size) < waveform.sample_rate


def test_a_wider_channel_costs_more_cpu(tmp_path):
    narrow, wide = (
        SERVICES["wifi"].offer(arena(tmp_path, sample_rate=width), "edge1")
        for width in ("5 MHz", "20 MHz")
    )
    assert wide.idle_cores == pytest.approx(4 * narrow.idle_cores)
    assert wide.cores > narrow.cores


@pytest.mark.parametrize(
    ("counted", "cores", "warnings"), [(True, 1.69, 0), (False, 0.59, 0), (None, 0.59, 1)]
)
def test_a_usrp_can_be_budgeted_for_decoding_its_own_frames(tmp_path, counted, cores, warnings):
    wifi, testbed = SERVICES["wifi"], arena(tmp_path, count_own_frames=counted)
    assert wifi.offer(testbed, "edge1").cores == cores
    assert len([*wifi.warnings(testbed)]) == warnings


def test_a_virtual_links_default_budget_is_warned_of_until_its_advice_is_taken(tmp_path):
    def warnings(**keys):
        nodes = {"edge1": {"radios": [VIRTUAL], **keys}}
        clients = {"viewer1": {"host": "e1.example", "radio": VIRTUAL}}
        return [*SERVICES["wifi"].warnings(arena(tmp_path, size=1, nodes=nodes, clients=clients))]

    [warning] = warnings()
    assert warning.path == ("nodes", "edge1")
    assert warnings(**yaml.safe_load(warning.cause.split("`")[1])) == []


@pytest.mark.slow
def test_doctor_names_a_wrong_gnu_radio_and_a_missing_volk_profile(tmp_path):
    needs = SERVICES["wifi"].needs(arena(tmp_path, interpreter=sys.executable), "edge1")
    commands = {need.name: need.command.argv for need in needs}
    stand_ins = Path(__file__).parent / "stand_ins"
    env = {"PYTHONPATH": stand_ins, "STAND_IN_VERSION": "3.8.2.0", "HOME": tmp_path}

    version = subprocess.run(commands["GNU Radio 3.10"], env=env, capture_output=True, text=True)
    assert (version.returncode, version.stderr) == (
        1,
        "found GNU Radio 3.8.2.0, and 3.10 is needed\n",
    )
    system_wide = Path("/etc/volk/volk_config").exists()
    assert (subprocess.call(commands["VOLK profile"], env=env) == 0) == system_wide
    (tmp_path / ".volk").mkdir()
    (tmp_path / ".volk/volk_config").write_text("volk_32f_x2_add_32f a_avx u_avx")
    assert subprocess.call(commands["VOLK profile"], env=env) == 0
