"""Giving SCOPE a folder of its own at its fixed path."""

import subprocess
import sys
from importlib.resources import files

import pytest

from tests.rigs.sshd import unavailable

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(bool(unavailable(root=True)), reason="needs root, and namespaces"),
]

PROGRAM = files("sledge.services.lte") / "programs" / "redirect_scope.py"
LOOK = """
cd /root
cat .profile link 'my programs/srsenb' radio_code/scope_config/slicing/mask
echo written > radio_code/scope_config/metrics
"""


@pytest.mark.parametrize("existing", ["other", "radio_code/srsLTE", "radio_code/scope_config"])
def test_the_rest_of_root_stays_visible_and_unchanged(tmp_path, existing):
    root = tmp_path / "root"
    for folder in (existing, "my programs", "work/enb/scope", "work/masks"):
        (root / folder).mkdir(parents=True)
    for path in (".profile", f"{existing}/own", "my programs/srsenb", "work/masks/mask"):
        (root / path).write_text(f"{path}\n")
    (root / "link").symlink_to(f"{existing}/own" if "scope" not in existing else ".profile")
    before = set(root.rglob("*"))

    # Python may live in the real /root, so it starts before the test's folder takes that place.
    script = (
        "import os, subprocess, sys; source = open(sys.argv[1]).read();"
        "import ctypes, pathlib, stat, __future__;"
        f"subprocess.run(['mount', '--bind', {str(root)!r}, '/root'], check=True);"
        "os.chdir('/root/work/enb'); del sys.argv[0]; exec(source)"
    )
    argv = [
        "unshare",
        "--mount",
        sys.executable,
        "-c",
        script,
        PROGRAM,
        "../masks",
        "sh",
        "-ec",
        LOOK,
    ]
    seen = subprocess.run(argv, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()

    linked = (root / "link").read_text().strip()
    assert seen == [".profile", linked, "my programs/srsenb", "work/masks/mask"]
    made = {str(path.relative_to(root)) for path in set(root.rglob("*")) - before}
    assert made == {"work/enb/scope/slicing", "work/enb/scope/metrics"}
