"""`spectrum` keeps every carrier and channel inside the lab's licence."""

import re

import pytest

from sledge import InputError, load_testbed
from sledge.loading.testbed_file import write_starter
from tests.rigs.cli import write_testbed

X310 = {"model": "x310", "address": "192.0.2.10"}
N210 = {"model": "n210", "address": "192.0.2.11"}
EARFCN_3400 = [(2560, 2570), (2680, 2690)]
FORCED = {"rf.dl_freq": "980 MHz", "rf.ul_freq": "1020 MHz"}
AROUND_FORCED = [(975, 985), (1015, 1025)]


@pytest.fixture
def mistakes(tmp_path):
    def mistakes(spectrum, radio=X310, node=None, lte=None, **keys):
        if isinstance(spectrum, list):
            spectrum = [{"from": f"{low} MHz", "to": f"{high} MHz"} for low, high in spectrum]
        edge = {"cluster": "d1", "host": "a.example", "cores": 6, "radios": [radio]} | (node or {})
        keys |= {"spectrum": spectrum, "lte": {"earfcn": 3400} | (lte or {})}
        try:
            load_testbed(
                write_testbed(tmp_path / "lab.yaml", name="lab", nodes={"a": edge}, **keys)
            )
        except InputError as error:
            return [line.split(": ", 1)[1] for line in str(error).splitlines()]
        return []

    return mistakes


@pytest.mark.parametrize(
    ("spectrum", "lte"),
    [
        (EARFCN_3400, {}),
        ([(2685, 2690), (2560, 2570), (2680, 2685)], {}),
        ([(2500, 2700), (2510, 2520)], {}),
        ([(2564.3, 2565.7), (2684.3, 2685.7)], {"prb": 6}),
        ([(801, 811), (842, 852)], {"earfcn": 6300}),  # band 20 has its uplink above
        ([(1844.9, 1854.9), (1749.9, 1759.9)], {"earfcn": 3850}),
        (AROUND_FORCED, {"options": FORCED | {"rf.time_adv_nsamples": "colosseum"}}),
        (AROUND_FORCED, {"options": FORCED, "stack": "srsran", "accept_unenforced_shares": True}),
        ([*EARFCN_3400, (2500, 2510)], {"options": {"rf.ul_earfcn": 20800}}),
    ],
)
def test_a_cell_may_fill_its_ranges_to_the_edge(mistakes, spectrum, lte):
    assert mistakes(spectrum, lte=lte) == []


def test_the_error_has_the_place_the_range_needed_and_those_allowed(mistakes):
    assert mistakes([(2670, 2690), (2400, 2483.5)]) == [
        "lte.earfcn: the uplink of EARFCN 3400 needs 2560 to 2570 MHz, "
        "but spectrum allows only 2400 to 2483.5 MHz, 2670 to 2690 MHz"
    ]


@pytest.mark.parametrize(
    ("spectrum", "keys", "start"),
    [
        ([(2560, 2570), (2680, 2689.9)], {}, "lte.earfcn: the downlink"),
        ([(2560, 2570), (2680, 2684.9), (2685, 2690)], {}, "lte.earfcn: the downlink"),
        ([(2680, 2690)], {"radio": {"model": "virtual", "roles": "lte"}}, "lte.earfcn: the uplink"),
        ([(2680, 2690)], {"node": {"out_of_service": True}}, "lte.earfcn: the uplink"),
        (
            [(2560, 2570), (2670, 2690)],
            {"node": {"lte": {"earfcn": 3300}}},
            "nodes.a.lte.earfcn: the uplink of EARFCN 3300 needs 2550 to 2560 MHz",
        ),
        (
            EARFCN_3400,
            {"node": {"lte": {"options": {"rf.dl_freq": "980e6"}}}},
            "nodes.a.lte.options: the downlink of rf.dl_freq needs 975 to 985 MHz",
        ),
        # SCOPE ignores rf.ul_freq outside Colosseum mode.
        (AROUND_FORCED, {"lte": {"options": FORCED}}, "lte.earfcn: the uplink of EARFCN 3400"),
        (
            EARFCN_3400,
            {"lte": {"options": {"rf.ul_earfcn": 20800}}},
            "lte.options: the uplink of rf.ul_earfcn needs 2500 to 2510 MHz",
        ),
        (EARFCN_3400, {"lte": {"options": {"rf.ul_earfcn": "x"}}}, "lte.options: rf.ul_earfcn is"),
        (
            [(2407, 2442)],
            {"radio": N210},
            "wifi.channels: channel 11, one of the defaults, needs 2457 to 2467 MHz",
        ),
        (
            [(2407, 2417)],
            {"radio": N210, "wifi": {"channels": 1, "sample_rate": "20 MHz"}},
            "wifi.channels: channel 1 needs 2402 to 2422 MHz",
        ),
    ],
)
def test_a_signal_that_leaves_the_spectrum_is_refused(mistakes, spectrum, keys, start):
    (mistake,) = mistakes(spectrum, **keys)
    assert mistake.startswith(start)


def test_an_empty_spectrum_allows_nothing(mistakes):
    assert [each.endswith("spectrum allows nothing") for each in mistakes([])] == [True, True]


@pytest.mark.parametrize(
    ("spectrum", "expected"),
    [
        ({"from": "2.5 GHz", "to": "2.7e9"}, []),
        ({"from": "2.7 GHz", "to": "2.5 GHz"}, ["is 2700 to 2500 MHz. Write the lower one as"]),
        ({"from": 2500, "to": "2.7 GHz"}, ['from: "2500" needs a unit']),
        ({"form": "2.5 GHz", "to": "2.7 GHz"}, ["from: is missing", 'Did you mean "from"?']),
        ({"low": "2.5 GHz", "to": "2.7 GHz"}, ["from: is missing", "low: is not a known key"]),
        ("2.5-2.7 GHz", ["spectrum: should be a list"]),
    ],
)
def test_ranges_as_people_type_them(mistakes, spectrum, expected):
    found = mistakes(spectrum)
    assert len(found) == len(expected)
    assert all(part in "\n".join(found) for part in expected)


def test_the_starter_file_fits_the_spectrum_in_its_comment(tmp_path):
    write_starter(file := tmp_path / "lab.yaml")
    file.write_text(re.sub(r"^# (spectrum:|  - )", r"\1", file.read_text(), flags=re.MULTILINE))
    assert len(load_testbed(file).spectrum) == 3
