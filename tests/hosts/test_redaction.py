"""Which of a container's variables are blanked out of its log."""

import pytest

from sledge.hosts.helper.redaction import redact, secrets_among


@pytest.mark.parametrize(
    "variable",
    [
        "STEPS=1000",
        "MODE=train",
        "DEBUG=true",
        "LR=1e-3",
        "GAIN=-0.25",
        "SIZE=640x480",
        "RATE=100M",
        "PEER=192.0.2.7",
        "SEEDS=1,2,3",
        "MAX_TOKENS=4096",
        "PASSES=1000",
    ],
)
def test_a_setting_stays_in_the_log(variable):
    assert secrets_among(dict([variable.split("=")])) == []


@pytest.mark.parametrize(
    "variable",
    [
        "API_KEY=word",
        "PGPASSWORD=word",
        "HF_TOKEN=1234",
        "db.pass=word",
        "SECRETS=word",
        "PIN=1234",
        "X=hunter2",
        "X=correcthorsebattery",
        "X=001010000000001",
        "X=5eed5eed",
        "X=sk-abc",
    ],
)
def test_a_secret_is_known_by_its_name_or_its_looks(variable):
    name, value = variable.split("=")
    assert redact(f"got {value}.", secrets_among({name: value})) == "got …."


def test_a_secret_number_is_not_cut_out_of_other_numbers():
    line = "pin=1000, of 10000 loss=0.10003 0.1000 1000.5"
    assert redact(line, secrets_among({"PIN": "1000"})) == line.replace("=1000,", "=…,")
