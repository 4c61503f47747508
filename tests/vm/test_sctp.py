"""SCOPE's real eNB and EPC, on a kernel that has SCTP."""

import os
import shutil
from pathlib import Path

import pytest

from tests.lte.lab import SUBSCRIBERS

S1_PORT = 36412


@pytest.fixture
def programs(guest, tmp_path):
    """The keys that name them. The build must not use AVX-512, which qemu cannot emulate."""
    if not (build := os.environ.get("SLEDGE_TEST_SCOPE")):
        pytest.skip("SLEDGE_TEST_SCOPE does not name a folder with the real programs")
    (folder := tmp_path / "scope").mkdir()
    for file in (Path(build, "srsenb"), Path(build, "srsepc"), *Path(build).glob("libsrslte*")):
        shutil.copy(file, folder)
    guest.copy(folder, "/opt/scope")
    keys = {name: f"/opt/scope/{name}" for name in ("srsenb", "srsepc")}
    return keys | {"environment": {"LD_LIBRARY_PATH": "/opt/scope"}}


def test_an_enb_sets_up_s1_over_sctp(lab, guest, programs):
    cell = {"service": "lte", "demand": {"d1": 3}}

    lab.apply({"cell": cell}, lte={"earfcn": 3400, "prb": 6, "subscribers": SUBSCRIBERS} | programs)

    [enb] = lab.processes()["srsenb"]
    [association] = guest.run(f"tail -n +2 /proc/{enb}/net/sctp/assocs").splitlines()
    assert str(S1_PORT) in association.split()
    assert "Sending S1 Setup Response" in lab.sledge("logs", "cell").out
