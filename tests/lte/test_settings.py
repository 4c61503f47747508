import pytest

from sledge.errors import InputError
from sledge.services.lte.settings import LteSection
from tests.lte.lab import KEY, OPC, SUBSCRIBERS, ask, lab, node

ROW = f"phone,mil,001010000000009,{KEY},op,{OPC.upper()},9001,00000000abcd,7,172.16.0.5"


def refusal(folder, *args, **keys):
    with pytest.raises(InputError) as caught:
        lab(folder, *args, **keys)
    assert KEY[:16] not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("lte", "cause"),
    [
        ({"earfcn": None}, "lte.earfcn: is missing. LTE uses licensed spectrum"),
        ({"earfcn": 40620}, "not in the downlink of an FDD band"),
        ({"earfcn": 9700}, "not in the downlink of an FDD band"),
        ({"earfcn": 3401}, "outside band 7. Choose from 2800 to 3400"),
        ({"earfcn": 2799}, "outside band 7. Choose from 2800 to 3400"),
        ({"earfcn": 5230, "prb": 75}, "outside band 13. Lower prb"),
        ({"prb": 40}, "lte.prb: should be one of 6, 15, 25, 50, 75, 100"),
        ({"mnc": "1"}, "lte.mnc: should be 2 or 3 digits"),
        ({"apn": "a#b"}, "lte.apn: should be an APN"),
        ({"device_args": "a=1 # b"}, "lte.device_args: should be UHD's arguments"),
        ({"srsenb": "build/srsenb"}, "lte.srsenb: should be an absolute path"),
        ({"network": "10.0.0.0/24"}, "lte.network: should have a prefix from /8 to /20"),
        ({"stack": "srsran"}, "lte.stack: srsran cannot hold a slice to its RBs"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(tmp_path, lte, cause):
    assert cause in refusal(tmp_path, lte=lte)


@pytest.mark.parametrize(
    ("card", "cause"),
    [
        ({"key": KEY[:-1]}, "ue4.key: should be 32 hexadecimal digits"),
        ({"imsi": "1010000000004"}, "ue4.imsi: should be 15 digits"),
        ({"imsi": SUBSCRIBERS["ue1"]["imsi"]}, "ue4.imsi: is also the IMSI of ue1"),
        ({"op": OPC}, "ue4: needs either opc or op"),
        ({"opc": None}, "ue4: needs either opc or op"),
        ({"qci": 1}, "ue4.qci: should be 7 or 9"),
    ],
)
def test_a_wrong_sim_is_refused_without_showing_its_key(tmp_path, card, cause):
    ue4 = {"imsi": "001010000000004", "key": KEY, "opc": OPC} | card
    assert cause in refusal(tmp_path, lte={"subscribers": {**SUBSCRIBERS, "ue4": ue4}})


def test_a_node_that_widens_its_carrier_must_still_fit_the_band(tmp_path):
    cause = refusal(tmp_path, nodes={"edge1": node(lte={"prb": 100})})
    assert "nodes.edge1.lte.earfcn: puts part of a 20 MHz carrier outside band 7" in cause


def test_a_testbed_without_lte_radios_needs_no_channel(tmp_path):
    testbed = lab(tmp_path, lte={"earfcn": None}, nodes={"edge1": node(radios=[])})
    assert testbed.settings(LteSection).earfcn is None


def test_an_n210_cannot_be_an_enb(tmp_path):
    radio = {"model": "n210", "address": "192.0.2.11", "roles": ["lte"]}
    assert "an N210 cannot serve lte" in refusal(tmp_path, nodes={"edge1": node(radio)})


def test_more_cells_than_the_network_holds_are_refused(tmp_path):
    nodes = {f"edge{n}": node(host=f"lab{n}") for n in range(9)}
    assert "has room for 8 cells" in refusal(tmp_path, nodes=nodes, lte={"network": "10.0.0.0/20"})


def test_a_misspelt_subscriber_gets_a_suggestion(tmp_path):
    assert 'no subscriber "eu1". Did you mean' in refusal(tmp_path, {"a": ask(3, "eu1")})


def test_keys_are_not_in_a_testbeds_repr(tmp_path):
    shown = repr(lab(tmp_path))
    assert "001010000000001" in shown
    assert KEY not in shown
    assert OPC not in shown


def test_a_user_db_adds_its_subscribers(tmp_path):
    (tmp_path / "user_db.csv").write_text(f"\ufeff# Name,Auth\r\n\r\n{ROW}\r\n")
    testbed = lab(tmp_path, {"a": ask(3, "phone", "ue1")}, lte={"subscribers_file": "user_db.csv"})
    phone = testbed.settings(LteSection).subscribers["phone"]
    assert (phone.imsi, phone.operator_kind, phone.sqn) == ("001010000000009", "op", "00000000abcd")
    assert phone.secrets == (KEY, OPC)


def test_every_wrong_row_of_a_user_db_gets_its_line(tmp_path):
    rows = [ROW, ROW, ROW.rpartition(",")[0], ROW.replace(",op,", ",k,"), ROW.replace(KEY, KEY[1:])]
    (tmp_path / "db.csv").write_text("\n".join(rows))
    cause = refusal(tmp_path, lte={"subscribers_file": "db.csv"})
    assert "db.csv:2: 001010000000009: is repeated" in cause
    assert "db.csv:3: has 9 columns" in cause
    assert "db.csv:4: should have op or opc" in cause
    assert "db.csv:5: 001010000000009.key: should be 32 hexadecimal digits" in cause


def test_a_yaml_file_of_subscribers_is_read_as_typed(tmp_path):
    text = f"phone:\n  imsi: 001010000000009\n  key: {'0' * 32}\n  opc: {OPC}\n"
    (tmp_path / "sims.yaml").write_text(text)
    lte = {"subscribers_file": "sims.yaml"}
    assert lab(tmp_path, lte=lte).settings(LteSection).subscribers["phone"].secrets[0] == "0" * 32

    (tmp_path / "sims.yaml").write_text(text.replace("opc", "opk"))
    assert "sims.yaml:4: phone.opk: is not a known key" in refusal(tmp_path, lte=lte)


def test_a_name_cannot_be_in_both_the_section_and_the_file(tmp_path):
    (tmp_path / "db.csv").write_text(ROW.replace("phone", "ue1"))
    assert "has ue1, and so has" in refusal(tmp_path, lte={"subscribers_file": "db.csv"})


def test_a_missing_file_of_subscribers_is_named(tmp_path):
    assert "db.csv: cannot be read" in refusal(tmp_path, lte={"subscribers_file": "db.csv"})


def test_subscribers_at_the_top_of_the_file_join_those_of_the_section(tmp_path):
    ue4 = {"imsi": "001010000000004", "key": KEY, "opc": OPC}
    (tmp_path / "sims.csv").write_text(f"name,imsi,ki,opc\nue5,001010000000005,{KEY},{OPC}\n")
    top = {"subscribers": {"ue4": ue4}, "subscribers_file": "sims.csv"}
    testbed = lab(tmp_path, {"a": ask(3, "ue1", "ue4", "ue5")}, **top)
    assert sorted(testbed.subscribers) == ["ue1", "ue2", "ue3", "ue4", "ue5"]

    assert "lte.subscribers.ue1: is also in the top-level" in refusal(
        tmp_path, subscribers={"ue1": ue4}
    )
    assert "lte.subscribers.ue1.imsi: is also the IMSI of twin" in refusal(
        tmp_path, subscribers={"twin": SUBSCRIBERS["ue1"]}
    )
