"""The package as pip installs and upgrades it, away from the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest

from sledge.examples import ENTRIES
from tests.release.releases import RELEASES, MissingCommitError, unpack_source
from tests.rigs.cli import PROJECT

pytestmark = pytest.mark.slow

VERSION = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["version"]
PACKAGED = ("pyproject.toml", "README.md", ".gitignore", "controller", *ENTRIES)
OFFLINE = ("--quiet", "--no-index", "--no-deps", "--no-build-isolation")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=170, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Environment:
    """A virtual environment that borrows this one's packages, but not its link to the checkout."""

    def __init__(self, folder):
        self.folder = folder
        venv.create(folder)
        self.packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
        (self.packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    def pip(self, *arguments):
        run(self.folder / "bin/python", "-m", "pip", *arguments, *OFFLINE)

    def sledge(self, *arguments, **variables):
        command = self.folder / "bin/sledge-ctl"
        return run(command, *arguments, cwd=self.folder.parent, env=os.environ | variables)


@pytest.fixture
def installed(tmp_path):
    return Environment(tmp_path / "venv")


def copy_work_tree(folder):
    folder.mkdir(exist_ok=True)
    for name in PACKAGED:
        if (PROJECT / name).is_dir():
            ignore = shutil.ignore_patterns("__pycache__")
            shutil.copytree(PROJECT / name, folder / name, symlinks=True, ignore=ignore)
        else:
            shutil.copy(PROJECT / name, folder)


def files_in(folder):
    files = (file.relative_to(folder) for file in folder.rglob("*") if file.is_file())
    return {file for file in files if file.parent.name != "__pycache__"}


def expected_examples():
    folders = ("scenarios", "playbooks", "deploy")
    return {Path("testbed.yaml"), *(name / f for name in folders for f in files_in(PROJECT / name))}


def expected_package():
    examples = ("example_files" / file for file in expected_examples())
    return {*files_in(PROJECT / "controller/sledge"), *examples}


def test_a_wheel_that_is_built_from_the_sdist_runs_the_main_job(installed, tmp_path):
    copy_work_tree(source := tmp_path / "source")
    run(sys.executable, "-m", "hatchling", "build", "-t", "sdist", "-d", tmp_path, cwd=source)
    shutil.rmtree(source)
    installed.pip("wheel", *tmp_path.glob("*.tar.gz"), "--wheel-dir", tmp_path)
    installed.pip("install", "--ignore-installed", *tmp_path.glob("*.whl"))
    assert files_in(installed.packages / "sledge") == expected_package()

    installed.sledge("init")
    applied = installed.sledge("apply", "testbed.yaml", "--dry-run", "--mock-state", "mock")
    assert "4 of 4 slices" in applied
    assert {"enb.conf", "flowgraph.py"} <= {file.name for file in (tmp_path / "mock").rglob("*")}
    typed = {"COMP_WORDS": "sledge-ctl ap", "COMP_CWORD": "1"}
    assert installed.sledge(_SLEDGE_CTL_COMPLETE="complete_bash", **typed).split() == ["apply"]

    installed.sledge("examples", "lab")
    assert files_in(tmp_path / "lab") == expected_examples()
    assert os.access(tmp_path / "lab/scenarios/edge-service/work", os.X_OK)
    assert "worth 63" in installed.sledge("plan", "lab/testbed.yaml", "--dry-run")
    assert "is valid" in installed.sledge("validate", "lab/scenarios/arena.yaml")


def test_pip_upgrades_the_last_release_from_a_git_url(installed, tmp_path):
    source = tmp_path / "source"

    def publish():
        git = ["git", "--git-dir", tmp_path / "remote.git", "--work-tree", source]
        git += ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        for arguments in (["init"], ["add", "--all"], ["commit", "--message", "A version"]):
            run(*git, *arguments, cwd=source)
        shutil.rmtree(source)
        return f"git+{(tmp_path / 'remote.git').as_uri()}"

    try:
        unpack_source(RELEASES[-1], source)
    except MissingCommitError as missing:
        pytest.skip(str(missing))
    installed.pip("install", "--no-compile", "--ignore-installed", publish())
    released = installed.sledge("--version")

    copy_work_tree(source)
    installed.pip("install", "--no-compile", "--upgrade", publish())
    # pip skips a version that is installed already, whatever the commit.
    assert released != installed.sledge("--version") == f"sledge-ctl {VERSION}\n"
    assert files_in(installed.packages / "sledge") == expected_package()
