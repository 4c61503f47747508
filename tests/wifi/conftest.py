import os
import subprocess
from pathlib import Path

import pytest

from sledge.services import wifi
from sledge.services.host_programs import source
from tests.wifi.labs import INTERPRETER


@pytest.fixture(scope="module")
def environment():
    """The variables with which the real gr-ieee802-11 can be imported."""
    found = {}
    if prefix := os.environ.get("SLEDGE_TEST_GNURADIO"):
        places = {"PYTHONPATH": "ieee802_11", "LD_LIBRARY_PATH": "libgnuradio-ieee802_11.so"}
        for variable, name in places.items():
            paths = [path.parent for path in Path(prefix).glob(f"lib*/**/{name}")]
            found[variable] = os.pathsep.join(map(str, paths)) or prefix
    modules = ["gnuradio.zeromq", "gnuradio.uhd", "foo", "ieee802_11", "wifi_phy_hier"]
    if not os.path.exists(INTERPRETER):
        pytest.skip(f"there is no {INTERPRETER}")
    command = [INTERPRETER, "-B", "-c", source(wifi.__name__, "stack"), "", *modules]
    done = subprocess.run(command, env=os.environ | found, capture_output=True, text=True)
    if done.returncode:
        cause = done.stderr.splitlines()[-1]
        pytest.skip(f"{cause}. Set SLEDGE_TEST_GNURADIO to the prefix of gr-ieee802-11 and gr-foo")
    return found
