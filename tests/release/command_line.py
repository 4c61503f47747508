"""Describes what `sledge-ctl` shows from outside, by running each of its commands on the mock."""

import csv
import errno
import io
import json
import os
import re
import runpy
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path
from urllib.parse import parse_qsl

from prometheus_client.parser import text_string_to_metric_families

from sledge import MockLab
from tests.release.description import REQUIRED, Description
from tests.release.json_shapes import describe_document, describe_schema
from tests.release.server import serving
from tests.rigs.cli import COMMAND
from tests.rigs.waiting import eventually

ON_MOCK = "testbed.yaml --dry-run --mock-state mock"


def run(line):
    """The exit code and output of a command. It runs in this process, to import sledge once."""
    sys.argv = ["sledge-ctl", *line.split()]
    code, output = 0, io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True)
    try:
        with redirect_stdout(output):
            runpy.run_module("sledge", run_name="__main__")
    except SystemExit as end:
        code = end.code or 0
    return code, output.buffer.getvalue().decode()


def describe():
    """Descriptions by topic. The current folder must hold a copy of a release's `files`."""
    commands, testbed, outputs = Description(), Description(), Description()
    _describe_help(commands, "sledge-ctl")
    describe_schema(testbed, "testbed", json.loads(run("schema")[1]))
    _describe_outputs(outputs)
    return {
        "commands": commands,
        "testbed-keys": testbed,
        "outputs": outputs,
        "metrics": _metrics(),
        **_api(),
    }


def _describe_help(description, command):
    description.add(command)
    _, text = run(f"{command.removeprefix('sledge-ctl')} --help")
    for heading, section in re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", text, re.MULTILINE):
        for position, entry in enumerate(re.findall(r"^  (\S.*(?:\n   .*)*)", section, re.M)):
            usage, words = re.split(r"\s{2,}", entry)[0], " ".join(entry.split())
            if heading == "Commands":
                _describe_help(description, f"{command} {usage}")
                continue
            default = re.search(r"\[.*default: \(?([^];)]+)", words)
            choices = re.search(r"<(.*\|.*)>", usage)
            facts = [
                f"default {default[1]}" if default else "no default",
                *(f"may be {each}" for each in (choices[1].split("|") if choices else ())),
                "<list" in usage and "repeatable",
            ]
            if re.search(r"required\]$", words):
                facts[0] = REQUIRED
            if heading == "Arguments":
                description.add(f"{command} argument-{position + 1}", *facts)
                continue
            takes_value = not usage.split()[-1].startswith("-")
            for flag in re.findall(r"(?<!\S)--?\w[\w-]*", usage):
                description.add(f"{command} {flag}", *(facts if takes_value else ["switch"]))


def _describe_outputs(description):
    """Exit codes and JSON fields."""

    def note(item, line):
        code, printed = run(line)
        description.add(item, f"exit {code}")
        if "--json" in line and printed:
            describe_document(description, item, document := json.loads(printed))
            return document
        return None

    note("init", "init starter.yaml")
    note("init-over-a-file", "init starter.yaml")
    note("unknown-flag", "plan testbed.yaml --no-such-flag")
    note("validate-missing-file", "validate missing.yaml")
    note("validate-testbed", "validate testbed.yaml --json")
    note("validate-scenario", "validate scenario.yaml --json")
    note("inventory", "inventory testbed.yaml --json")
    note("doctor", f"doctor {ON_MOCK} --json")
    note("plan-check-with-changes", f"plan {ON_MOCK} --check")
    note("plan", f"plan {ON_MOCK} --json")
    note("apply", f"apply {ON_MOCK} --json")
    eventually(_job_is_done)  # so that the outputs below do not depend on the machine's speed
    note("plan-check", f"plan {ON_MOCK} --check --export exported.json")
    describe_document(description, "plan-export", json.loads(Path("exported.json").read_text()))
    note("plan-evicting", f"plan {ON_MOCK} --without spare --json")
    note("status", f"status {ON_MOCK} --json")
    note("logs", f"logs {ON_MOCK} tc --json")
    note("metrics", f"metrics {ON_MOCK} --json")
    note("capacity", f"capacity {ON_MOCK} --json")
    for case, name in {"rejected": "big", "admitted": "tc", "booked": "later"}.items():
        note(f"explain-{case}", f"explain {ON_MOCK} {name} --json")
    note("results", f"results {ON_MOCK} web --out fetched --json")
    note("results-with-none", f"results {ON_MOCK} cc --out fetched")
    note("exec", f"exec {ON_MOCK} web -- true")
    note("exec-unknown-target", f"exec {ON_MOCK} nowhere -- true")
    note("apply-for", f"apply {ON_MOCK} --for 2h --restart tc --json")
    note("apply-forever", f"apply {ON_MOCK} --forever")
    note("destroy-preview", f"destroy {ON_MOCK} --preview --json")
    describe_document(description, "logs-follow", _first_followed_line())

    with MockLab("mock") as mock:
        mock.crash("edge", "cache-*")
        mock.disconnect("spare.example")
        note("status-with-faults", f"status {ON_MOCK} --json")
        note("doctor-with-faults", f"doctor {ON_MOCK}")
        note("apply-with-faults", f"apply {ON_MOCK}")
        mock.mend()
    note("destroy", f"destroy {ON_MOCK} --json")

    note("replay", "replay scenario.yaml --dry-run --out run --json")
    note("report", "report run --json")
    note("report-comparison", "report run --out comparison.html --json")
    note("calibrate", "calibrate run --json")
    note("solve", "solve problem.yaml --json")
    for algorithm in ("v-esp", "dc-esp", "coupling-blind"):
        note(f"solve-{algorithm}", f"solve continuous.yaml --algorithm {algorithm} --json")
    note("experiment", "experiment fig7 --out study --seeds 1 --nodes 5 --requests 2 --json")

    created = note("token-create", "token create testbed.yaml alpha --json")
    note("token-list", "token list testbed.yaml --json")
    note("token-revoke", f"token revoke testbed.yaml {created['id']} --json")
    description.add("interrupted", f"exit {_interrupted()}")


def _job_is_done():
    return json.loads(run(f"status {ON_MOCK} --json")[1])["slices"]["job"]["state"] == "done"


def _first_followed_line():
    command = [*COMMAND, *f"logs {ON_MOCK} tc --follow --json".split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            return json.loads(process.stdout.readline())
        finally:
            process.kill()


def _interrupted():
    """The exit code of a command that is told to stop while it waits to read its file."""

    def open_once_read():
        try:
            return os.open("pipe.yaml", os.O_WRONLY | os.O_NONBLOCK)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return None

    os.mkfifo("pipe.yaml")
    with subprocess.Popen([*COMMAND, "validate", "pipe.yaml"]) as process:
        try:
            pipe = eventually(open_once_read, timeout=60)
        finally:
            process.terminate()
        os.close(pipe)
    return process.returncode


def _metrics():
    """Names, types and labels, as they are exported and as the replay above recorded them."""
    description = Description()
    run(f"apply {ON_MOCK}")
    for family in text_string_to_metric_families(run(f"metrics {ON_MOCK}")[1]):
        for sample in family.samples:
            description.add(sample.name, family.type, *(f"label {key}" for key in sample.labels))
    with open("run/samples.csv", newline="") as file:
        for row in csv.DictReader(file):
            labels = [*filter(row.get, ("node", "slice")), *dict(parse_qsl(row["labels"]))]
            description.add(row["metric"], "in runs", *(f"label {key}" for key in labels))
    return description


def _api():
    """The routes as OpenAPI states them, and the answers that they give."""
    tenant = run("token create testbed.yaml alpha")[1].strip()
    operator = run("token create testbed.yaml ana --operator")[1].strip()
    cache = {"service": "cache", "demand": {"d1": "1 GB"}, "origin": "films", "duration": "1h"}
    booking = {"service": "container", "demand": {"d3": 8}, "preset": "detector"}
    booking |= {"start": "2098-01-01T00:00Z", "duration": "2h"}
    too_large = {"service": "transcode", "demand": {"d2": 4}}
    answers = Description()

    def note(route, token=None, body=None, case=""):
        item = f"{route}{case and f'({case})'}"
        with server.open(*route.split(), token, body) as response:
            media = response.headers.get_content_type()
            answers.add(item, f"status {response.status}", media)
            if media == "application/json":
                describe_document(answers, item, json.load(response))
            elif media == "text/event-stream":
                data = next(line for line in response if line.startswith(b"data:"))
                describe_document(answers, item, json.loads(data.removeprefix(b"data:")))

    with serving("testbed.yaml", "mock") as server:
        describe_document(answers, "serve", server.announcement)
        for path in ("/", "/healthz", "/metrics"):
            note(f"GET {path}")
        note("GET /api/v1/me", case="no-token")
        note("GET /api/v1/status", tenant, case="tenant")
        note("GET /api/v1/slices/mine", tenant, case="unknown")
        note("PUT /api/v1/slices/mine", tenant, cache | {"value": 11}, "over-limit")
        note("PUT /api/v1/slices/mine", tenant, cache | {"demand": 1}, "mistake")
        note("PUT /api/v1/slices/tc", tenant, cache, "taken")
        note("PUT /api/v1/slices/mine", tenant, cache)
        for path in ("me", "slices/mine", "events/stream?after=0"):
            note(f"GET /api/v1/{path}", tenant)
        note("PUT /api/v1/slices/ahead", tenant, booking, "booking")
        note("PUT /api/v1/slices/other", tenant, booking, "overbooked")
        note("PUT /api/v1/slices/other", tenant, too_large | {"if_it_fits": True}, "if-it-fits")
        note("GET /api/v1/calendar?from=2097-12-31T00:00Z&to=2098-01-02T00:00Z", tenant)
        for path in ("mine/explain", "mine/logs", "web/results"):
            note(f"GET /api/v1/slices/{path}", tenant)
        note("GET /api/v1/slices/mine/results", tenant, case="none")
        for path in ("nodes", "slices", "events", "status", "decisions"):
            note(f"GET /api/v1/{path}", operator)
        note("DELETE /api/v1/slices/mine", tenant)
        return {"routes": _routes(server.call("GET", "/openapi.json")), "answers": answers}


def _routes(openapi):
    description = Description()
    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            description.add(route, *(f"may answer {code}" for code in operation["responses"]))
            for each in operation.get("parameters", ()):
                item = f"{route} {each['in']}={each['name']}"
                description.add(item, each["required"] and REQUIRED)
                describe_schema(description, item, each["schema"], openapi)
            bodies = {
                "body": operation.get("requestBody"),
                "answer": operation["responses"].get("200"),
            }
            for name, body in bodies.items():
                if content := (body or {}).get("content", {}).get("application/json"):
                    item, given = f"{route} {name}", REQUIRED if name == "body" else "always"
                    describe_schema(description, item, content["schema"], openapi, given)
    return description
