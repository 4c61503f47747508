"""SIM lists as srsLTE, vendors and spreadsheets write them."""

import pytest

from tests.lte.lab import KEY, OPC, lab
from tests.lte.test_settings import refusal

IMSI = "001019900000001"
ROW = f"phone,mil,{IMSI},{KEY},opc,{OPC},8000,000000001234,9,dynamic"
HEADER = "Name,Auth,IMSI,Key,OP_Type,OP/OPc,AMF,SQN,QCI,IP_alloc"


def listing(folder, text):
    (folder / "sims.csv").write_text(text)
    return {"lte": {"subscribers": None, "subscribers_file": "sims.csv"}}


def read(folder, text):
    testbed = lab(folder, **listing(folder, text))
    warnings = [str(each).removeprefix(f"{folder}/") for each in testbed.scope.warnings]
    return testbed.subscribers, warnings


FORMS = {
    "header and empty row": f"{HEADER}\n{ROW}\n,,,,,,,,,",
    "quotes": ",".join(f'"{cell}"' for cell in ROW.split(",")),
    "semicolons": f"sep=;\n{HEADER}\n{ROW}".replace(",", ";"),
    "older srsLTE": f"# Name,IMSI,Key\n{ROW.replace(',mil', '').removesuffix(',dynamic')}",
    "tabs": ROW.replace(",", "\t"),
    "title": f"Order 17, lab SIMs\n\n{HEADER}\n{ROW}",
    "quoted comment": f'"# one, two",,,\n{ROW},,',
    "zeros kept as text": ROW.replace(IMSI, f'="{IMSI}"').replace("000000001234", "1234"),
    "prefixes": f"phone,Milenage,imsi-{IMSI},0x{KEY},OPc,{OPC},0x8000,1234,9,",
    "grouped digits": ROW.replace(KEY, bytes.fromhex(KEY).hex(" ")),
    "as pandas writes it": ROW.replace(",9,", ",9.0,"),
    "a note of two lines": f'{HEADER},Note\n{ROW},"lent to\nthe lab, for now"',
    "other order": f"SQN,OPc,PIN1,Ki,IMSI,name\n1234,{OPC.upper()},0000,{KEY},{IMSI},phone",
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_sim(tmp_path, text):
    assert read(tmp_path, text) == (read(tmp_path, ROW)[0], [])


def test_a_vendors_sims_go_by_their_imsis(tmp_path):
    sims, _ = read(tmp_path, f"IMSI,ICCID,Ki,OPC,ADM1,Cluster\n{IMSI},89001,{KEY},{OPC},3333,d1")
    assert (sims[IMSI].secrets, sims[IMSI].operator_kind, sims[IMSI].cluster) == (
        (KEY, OPC),
        "opc",
        "d1",
    )


def test_free_and_repeated_names_work(tmp_path):
    names = ["Téléphone no. 2", "ue", "ue"]
    rows = [
        ROW.replace("phone", name).replace(IMSI, f"{IMSI[:-1]}{n}") for n, name in enumerate(names)
    ]
    sims, warnings = read(tmp_path, "\n".join(rows))
    assert list(sims) == ["Telephone-no.-2", "001019900000001", "001019900000002"]
    assert warnings == ["sims.csv: the SIMs that share a name (ue) go by their IMSIs instead"]


def test_an_empty_export_is_told(tmp_path):
    assert read(tmp_path, HEADER) == ({}, ["sims.csv: has no SIMs"])


def test_an_empty_yaml_list_is_told(tmp_path, caplog):
    (tmp_path / "sims.yaml").write_text("{}\n")
    lab(tmp_path, lte={"subscribers": None, "subscribers_file": "sims.yaml", "device_args": "auto"})
    assert f"{tmp_path}/sims.yaml: has no SIMs" in caplog.messages


def test_a_dropped_static_address_is_told(tmp_path):
    _, [warning] = read(tmp_path, f"# mine\n{ROW.replace('dynamic', '172.16.0.2')}")
    assert warning.startswith("sims.csv:2: static IP addresses are dropped")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"IMSI,Ki\n{IMSI},{KEY}", "sims.csv:1: should have the columns IMSI, Ki (or Key) and OPc"),
        (f'{ROW},"open\n{ROW}', "sims.csv:1: is not valid CSV"),
        ("IMSI,Ki,Key,OPc", "sims.csv:1: has two columns for key"),
        (f"{IMSI},{KEY},{OPC}", "sims.csv:1: has 3 columns"),
        (f"IMSI,Ki,OPc\n{IMSI},{KEY},{OPC},7", "sims.csv:2: has 4 columns"),
        (f"IMSI,Ki,OPc\n{IMSI},,{OPC}", f"sims.csv:2: {IMSI}.key: is missing"),
        (f"IMSI,Ki,OPc\n{KEY},{IMSI},{OPC}", "imsi: should be 15 digits"),
        (ROW.replace(IMSI, "1.0199E+12"), "A spreadsheet drops leading zeros"),
        (ROW.replace(IMSI, IMSI[2:]), "A spreadsheet drops leading zeros"),
    ],
)
def test_an_unclear_list_is_refused_with_its_line(tmp_path, text, cause):
    found = refusal(tmp_path, **listing(tmp_path, text))
    assert cause in found
    assert KEY[:12] not in found
