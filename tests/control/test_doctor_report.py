"""`doctor --report`: what it holds, and that no secret is among it."""

import pytest

from sledge import HostError, InputError
from tests.lte.lab import VIRTUAL, ask, lab, node
from tests.rigs.cli import sledge
from tests.rigs.labs import ARENA

KEY, OPC = "8BAF473F2F8FD09487CCCBD7097C6862", "8e27b6af0e692e750f32667a3b14605d"
SIMS = {"ue1": {"imsi": "001010000000001", "key": KEY, "opc": OPC}}
CAMERA = "rtsp://viewer:c4m-Pa55w0rd@camera.example/live?token=T0ken-of-camera"
VARIABLES = {"DATABASE": "correct horse battery", "PEM": "first-line-of-pem\nsecond-line-of-pem"}
SECRETS = [KEY, OPC, "c4m-Pa55w0rd", "T0ken-of-camera", "horse", "line-of-pem", "l1cence-t0ken"]


@pytest.fixture
def testbed(tmp_path):
    job = {"service": "container", "demand": {"d1": 1}, "image": "job", "env": VARIABLES}
    video = {"service": "transcode", "demand": {"d1": 1}, "input": CAMERA}
    lte = {"subscribers": SIMS, "environment": {"LICENCE_TOKEN": "l1cence-t0ken"}}
    nodes = {"edge1": node(), "edge2": node(host="lab2", cluster="d2")}
    return lab(tmp_path, {"a": ask(24, "ue1"), "job": job, "video": video}, lte=lte, nodes=nodes)


def written(control, testbed, tmp_path):
    control.doctor(testbed, report=tmp_path / "report.md")
    return (tmp_path / "report.md").read_text()


def test_no_secret_is_in_it_whichever_program_logged_it(mock, control, testbed, tmp_path):
    control.apply(testbed)
    dump = " ".join(OPC[at : at + 2] for at in range(0, 32, 2))
    leaks = [KEY.lower(), f"0x{OPC}", dump, CAMERA, *VARIABLES.values(), "l1cence-t0ken"]
    said = "\n".join([*leaks, '{"password": "a word told-by-nobody"}', "the last line"]) + "\n"
    for unit in ("enb-*", "container-job", "ffmpeg-*"):
        mock.crash("edge1", unit, said)

    text = written(control, testbed, tmp_path)
    assert text.count("the last line") == 3
    assert "SP-GW Initialized." in text
    assert "rtsp://viewer:…@camera.example" in text
    hidden = [*SECRETS, dump, "told-by-nobody"]
    assert [each for each in hidden if each.lower() in text.lower()] == []


def test_it_has_the_last_failed_apply_and_a_host_that_is_down(mock, control, testbed, tmp_path):
    mock.lack("lab1", "UHD")
    with pytest.raises(HostError) as failure:
        control.apply(testbed)
    mock.disconnect("lab2")
    text = written(control, testbed, tmp_path)
    assert all(line in text for line in str(failure.value).splitlines())
    assert "- FAILED: UHD: the mock was told to lack it. Install the package uhd-host." in text
    assert "- FAILED: login" in text.partition("## edge2 (lab2)")[2]
    assert "Simulated" in text


def test_it_names_the_virtual_radios_at_its_top(control, testbed, tmp_path):
    assert "Virtual radios" not in written(control, testbed, tmp_path)
    mixed = lab(tmp_path, nodes={"edge1": node(), "edge2": node(VIRTUAL, host="lab2")})
    top, _, _ = written(control, mixed, tmp_path).partition("\n## ")
    assert "Virtual radios, not USRPs: edge2." in top


def test_a_file_that_cannot_be_written_is_named(control, testbed, tmp_path):
    with pytest.raises(InputError, match="nowhere/report: the report cannot be written"):
        control.doctor(testbed, report=tmp_path / "nowhere/report")


@pytest.mark.slow
def test_the_command_writes_it_but_not_over_the_testbed_file(tmp_path):
    (file := tmp_path / "lab.yaml").write_text(ARENA.read_text())
    sledge("doctor", file, "--dry-run", "--report", file, expect=2)
    assert file.read_text() == ARENA.read_text()
    sledge("doctor", file, "--dry-run", "--report", tmp_path / "report.md")
    assert "- ok: radio 192.0.2." in (tmp_path / "report.md").read_text()
