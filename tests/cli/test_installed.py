"""The package as it is installed, away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.rigs.cli import PROJECT


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=170, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pip(*arguments):
    return run(
        sys.executable, "-m", "pip", "--quiet", *arguments, "--no-deps", "--no-build-isolation"
    )


@pytest.fixture
def source(tmp_path):
    """A git repository of the work tree as it is now."""
    copy = tmp_path / "source"
    shutil.copytree(PROJECT / "controller", copy / "controller")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(PROJECT / name, copy)
    git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "All"]):
        run(*git, *arguments)
    return copy


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_it_runs_the_main_job(source, tmp_path, route):
    requirement = f"git+{source.as_uri()}"
    if route == "wheel":
        pip("wheel", source, "--wheel-dir", tmp_path)
        [requirement] = tmp_path.glob("*.whl")
    pip("install", requirement, "--target", tmp_path / "installed")
    # Dependencies come from this environment. Without `site`, its link to the checkout does not.
    dependencies = [each for each in sys.path if Path(each).name.endswith("-packages")]
    path = os.pathsep.join([str(tmp_path / "installed"), *dependencies])

    def installed(*arguments, **variables):
        command = [sys.executable, "-S", tmp_path / "installed/bin/sledge-ctl", *arguments]
        return run(*command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path, **variables})

    installed("init")
    assert "4 of 4 slices" in installed(
        "apply", "testbed.yaml", "--dry-run", "--mock-state", "mock"
    )
    assert {"enb.conf", "flowgraph.py"} <= {file.name for file in (tmp_path / "mock").rglob("*")}
    assert installed("--version").startswith("sledge-ctl 0.")
    typing = {
        "_SLEDGE_CTL_COMPLETE": "complete_bash",
        "COMP_WORDS": "sledge-ctl ap",
        "COMP_CWORD": "1",
    }
    assert installed(**typing).split() == ["apply"]

    def contents(folder):
        files = (file.relative_to(folder) for file in folder.rglob("*") if file.is_file())
        return {file for file in files if file.parent.name != "__pycache__"}

    assert contents(tmp_path / "installed/sledge") == contents(source / "controller/sledge")
