"""Samples of all that a release stores: how they are made, packed and unpacked.

| In the archive | Holds |
|---|---|
| `mock/` | The mock after an `apply`, with its roster, tally, deadlines and results |
| `served/` | Another mock, after a `serve` that took requests and bookings, with `requests.db` |
| `state/` | The controller's state, with `tokens.db` |
| `run/` | A run folder, without the report and plots that `report` draws again |
| `answers.json` | What the release itself said of each of them |
"""

import hashlib
import io
import json
import os
import shutil
import tarfile
from datetime import UTC, date, datetime, timedelta

from tests.release.releases import HERE
from tests.release.server import serving
from tests.rigs.cli import sledge
from tests.rigs.waiting import eventually

ARCHIVE = "stored.tar.xz"
SERVED_PATHS = ("slices", "events", "decisions")
# A rental may last ten years at most, and the samples must last longer. So rentals are made with a
# near end, which is rewritten in the archive. Its text keeps its length, so a database stays valid.
_NEAR_END, _FAR_END = (datetime(year, 1, 1, tzinfo=UTC) for year in (date.today().year + 2, 2099))
_END = _NEAR_END.isoformat()
_BOOKED = {"start": "2098-01-01T00:00Z", "duration": "2h"}
_REQUESTS = {
    "rented": {"service": "transcode", "demand": {"d2": 0.5}, "value": 7, "end": _END},
    "waiting": {"service": "transcode", "demand": {"d2": "4 cores"}},
    "ended": {"service": "cache", "demand": {"d1": "1 GB"}, "origin": "films"},
    "fixed": {"service": "transcode", "demand": {"d3": 1}, "preemptible": False, "end": _END},
    "squatter": {"service": "container", "demand": {"d3": 4}, "preset": "detector", "value": 0.5},
    "cell": {"service": "lte", "demand": {"d1": 24}, "subscribers": ["ue3"], **_BOOKED},
    "cores": {"service": "container", "demand": {"d3": 9}, "preset": "detector", **_BOOKED},
}
_STARTED_BOOKING = {"service": "container", "demand": {"d3": 1}, "preset": "detector", "end": _END}


def on_mock(folder, mock="mock"):
    """The arguments that point a command at one of the mocks in `folder`."""
    return folder / "testbed.yaml", "--dry-run", "--mock-state", folder / mock


def make(commit, folder):
    """Make a release's archive in an empty folder, with the `sledge` of this environment."""
    shutil.copytree(HERE / commit / "files", folder, dirs_exist_ok=True)
    os.environ["SLEDGE_STATE_DIR"] = str(folder / "state")
    testbed = folder / "testbed.yaml"

    sledge("apply", *on_mock(folder), "--until", "2099-09-01T00:00Z")
    eventually(lambda: _state(sledge("status", *on_mock(folder), "--json").json, "job") == "done")
    sledge("apply", *on_mock(folder))
    sledge("replay", folder / "scenario.yaml", "--dry-run", "--out", folder / "run")
    answers = {
        "status": sledge("status", *on_mock(folder), "--json").json,
        "metrics": controller_metrics(folder),
        "results": results(folder),
        "report": sledge("report", folder / "run", "--json").json,
        "solve": sledge("solve", folder / "problem.yaml", "--json").json,
        "tenant": sledge("token", "create", testbed, "alpha").out.strip(),
        "operator": sledge("token", "create", testbed, "ana", "--operator").out.strip(),
    }
    del answers["report"]["report"], answers["solve"]["seconds"]
    shutil.rmtree(folder / "run/plots")
    (folder / "run/report.html").unlink()

    revoked = sledge("token", "create", testbed, "beta", "--json").json
    sledge("token", "revoke", testbed, revoked["id"])
    answers["revoked"] = revoked["token"]
    answers["tokens"] = sledge("token", "list", testbed, "--json").json
    with serving(testbed, folder / "served") as server:
        for name, request in _REQUESTS.items():
            server.call("PUT", f"/api/v1/slices/{name}", answers["tenant"], request)
        server.call("DELETE", "/api/v1/slices/ended", answers["tenant"])
        soon = {"start": (datetime.now(UTC) + timedelta(seconds=5)).isoformat(timespec="seconds")}
        server.call("PUT", "/api/v1/slices/started", answers["tenant"], _STARTED_BOOKING | soon)

        def has_settled():
            listed = server.call("GET", "/api/v1/slices", answers["operator"])
            return (_state(listed, "started"), _state(listed, "job")) == ("running", "done")

        eventually(has_settled)
        for path in SERVED_PATHS:
            answers[path] = server.call("GET", f"/api/v1/{path}", answers["operator"])[path]

    (folder / "answers.json").write_text(json.dumps(answers, indent=1))
    ends = dict(zip(_spellings(_NEAR_END), _spellings(_FAR_END), strict=True))
    _pack(folder, HERE / commit / ARCHIVE, _placeholders(folder) | ends)


def _spellings(day):
    """A midnight as the databases write it, and as the hosts do."""
    return day.date().isoformat().encode(), b"%d" % day.timestamp()


def _state(listed, name):
    return listed["slices"][name]["state"]


def results(folder):
    """The text of each file that the slice `job` has left on the mock, by its path."""
    sledge("results", *on_mock(folder), "job", "--out", out := folder / "fetched")
    return {str(file.relative_to(out)): file.read_text() for file in out.glob("*/*")}


def controller_metrics(folder):
    """The metrics with no labels, which come from the tally."""
    samples = sledge("metrics", *on_mock(folder), "--json").json["samples"]
    return {each["name"]: each["value"] for each in samples if not each["labels"]}


def unpack(commit, folder):
    """Lay out a release's files and samples as if made in `folder`, and return its answers."""
    shutil.copytree(HERE / commit / "files", folder, dirs_exist_ok=True)
    swaps = {placeholder: text for text, placeholder in _placeholders(folder).items()}
    with tarfile.open(HERE / commit / ARCHIVE) as tar:
        for member in tar:
            member.name = _swap(member.name.encode(), swaps).decode()
            tar.extract(member, folder, filter="tar")
            if member.isfile():
                file = folder / member.name
                file.write_bytes(_swap(file.read_bytes(), swaps))
    return json.loads((folder / "answers.json").read_text())


def _pack(folder, archive, swaps):
    names = ["answers.json", "mock", "run", "served", "state"]
    paths = [path for name in names for path in (folder / name, *(folder / name).rglob("*"))]
    with tarfile.open(archive, "w:xz") as tar:
        # A lock's file names the user and machine that last held it, and means nothing afterwards.
        for path in sorted(path for path in paths if ".locks" not in path.parts):
            name = _swap(bytes(path.relative_to(folder)), swaps).decode()
            member = tar.gettarinfo(path, name)
            member.uid = member.gid = member.mtime = 0
            member.uname = member.gname = ""
            content = _swap(path.read_bytes(), swaps) if member.isfile() else b""
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))


def _placeholders(folder):
    """The mock stores its own path, and a roster's name has a hash of the testbed file's."""
    path_hash = hashlib.sha256(bytes(folder / "testbed.yaml")).hexdigest()[:12]
    return {bytes(folder): b"@FOLDER@", path_hash.encode(): b"@PATH-HASH@"}


def _swap(content, swaps):
    for old, new in swaps.items():
        content = content.replace(old, new)
    return content
