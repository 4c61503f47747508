"""The files in deploy/, against a real Prometheus that scrapes `metrics --listen`."""

import json
import re
import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

from sledge import Controller, MockLab, load_testbed
from sledge.replay.report.charts import charted_metrics
from tests.replay.scenarios import SIM
from tests.rigs import docker
from tests.rigs.cli import COMMAND, PROJECT, write_testbed
from tests.rigs.labs import asking, lab, node
from tests.rigs.waiting import eventually

DEPLOY = PROJECT / "deploy"

pytestmark = pytest.mark.skipif(
    not (shutil.which("prometheus") and shutil.which("promtool")),
    reason="Prometheus is not installed",
)


def get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=60) as answer:
        return answer.read().decode()


def promtool(*args, text=None):
    done = subprocess.run(["promtool", *args], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@contextmanager
def running(argv, **options):
    with subprocess.Popen([*map(str, argv)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


class Scraped:
    """`metrics --listen`, and a Prometheus with the shipped configuration, but quicker."""

    def __init__(self, stack, folder, *arguments):
        argv = [*COMMAND, "metrics", *arguments, "--listen", "127.0.0.1:0"]
        exporter = stack.enter_context(running(argv, stderr=subprocess.PIPE))
        serving = next(line for line in exporter.stderr if line.startswith("serving"))
        self.url, target = re.search(r"http://(.*)/metrics", serving).group(0, 1)

        config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
        config["global"]["scrape_interval"] = "1s"
        config["global"]["evaluation_interval"] = "1s"
        config["scrape_configs"][0]["static_configs"][0]["targets"] = [target]
        shutil.copytree(DEPLOY / "prometheus", folder, dirs_exist_ok=True)
        rules = folder / "alerts.yml"
        rules.write_text(re.sub(r"for: \w+", "for: 1s", rules.read_text()))
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self._address = f"127.0.0.1:{probe.getsockname()[1]}"
        argv = [
            *("prometheus", f"--config.file={folder}/prometheus.yml", "--log.level=warn"),
            *(f"--storage.tsdb.path={folder}/data", f"--web.listen-address={self._address}"),
            "--scrape.discovery-reload-interval=100ms",
        ]
        stack.enter_context(running(argv))
        eventually(lambda: self.query("rate(sledge_node_cpu_seconds_total[1m])"), 90)

    def query(self, expression):
        try:
            answer = get(f"http://{self._address}/api/v1/query?{urlencode({'query': expression})}")
        except OSError as error:
            assert not (isinstance(error, HTTPError) and error.code != 503), error.read()  # noqa: PT017
            return []  # it is still starting
        return [float(each["value"][1]) for each in json.loads(answer)["data"]["result"]]


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    """A mock with a slice of every service, a virtual cell, a failed job and an unsliced eNB."""
    folder = tmp_path_factory.mktemp("everything")
    stock = {"stack": "srslte", "accept_unenforced_shares": True}
    nodes = {
        "a": node(1, "x310", "n210", storage="9 GB", memory="16 GB"),
        "b": node(2, "x310", cluster="d2", lte=stock),
        "c": node(3, cluster="d3") | {"radios": [{"model": "virtual", "roles": ["lte"]}]},
    }
    slices = {
        "ls1": asking("lte", 24, subscribers=["ue1"], tenant='say "hi" \\ é'),
        "ls2": asking("lte", 24, "d2"),
        "ls3": asking("lte", 24, "d3", subscribers=["ue2"]),
        "vs1": asking("wifi", 1, video=True),
        "tc1": asking("transcode", 1, end="2999-01-01T00:00Z"),
        "ml1": asking("container", 0.01, image="lab/detector:1", once=True),
        "bug": asking("container", 0.01, image="lab/buggy:1", once=True, retries=0),
        "cc1": asking("cache", "1 GB", origin="http://media.example"),
    }
    lte = {"earfcn": 3400, "subscribers": {"ue1": SIM, "ue2": SIM | {"imsi": "001010000000099"}}}
    testbed = lab(folder / "lab.yaml", nodes, slices, lte=lte)
    with MockLab(folder / "mock") as mock, Controller(mock) as control, ExitStack() as stack:
        control.apply(testbed)
        mock.crash("a", "*-bug")
        yield Scraped(stack, folder, testbed.path, "--dry-run", "--mock-state", mock.folder)


def test_prometheus_returns_the_cpu_that_a_real_container_burnt(tmp_path, name, image):
    file = write_testbed(
        tmp_path / "lab.yaml",
        name=name,
        transcode={"image": image},
        nodes={"here": {"cluster": "d1", "host": "local", "cores": 2, "workdir": tmp_path / "w"}},
        slices={"tc1": asking("transcode", 0.25, size="160x90")},
    )
    with Controller() as control:
        control.apply(load_testbed(file))
    [container] = docker.containers(name)

    def by_docker():
        stats = container.stats(stream=False, one_shot=True)
        return stats["cpu_stats"]["cpu_usage"]["total_usage"] / 1e9

    with ExitStack() as stack:
        scraped = Scraped(stack, tmp_path, file)
        series = 'sledge_slice_cpu_seconds_total{slice="tc1", node="here"}'
        earlier = by_docker()
        [seconds] = eventually(lambda: scraped.query(f"{series} > {earlier}"))
        assert 0 < earlier < seconds <= by_docker()
        assert scraped.query('sledge_slice_cpu_quota_cores{slice="tc1"}') == [0.25]
        assert scraped.query("sledge_simulated") == [0]
        assert promtool("check", "metrics", text=get(scraped.url)) == ""


@pytest.mark.slow
def test_an_alert_fires_when_a_nodes_docker_stops(tmp_path, mock, control):
    nodes = {"a": node(1), "b": node(2, cluster="d2")}
    testbed = lab(tmp_path / "lab.yaml", nodes, {"tc1": asking("transcode", 1)})
    control.apply(testbed)
    with ExitStack() as stack:
        scraped = Scraped(stack, tmp_path, testbed.path, "--dry-run", "--mock-state", mock.folder)
        assert scraped.query('ALERTS{alertname="SledgeDockerDown"}') == []

        mock.lack(nodes["a"]["host"], "Docker")

        firing = 'ALERTS{alertstate="firing", alertname="Sledge%s", %s}'
        eventually(lambda: scraped.query(firing % ("DockerDown", 'node="a"')))
        eventually(lambda: scraped.query(firing % ("SliceDown", 'slice="tc1"')))
        assert scraped.query(firing % ("DockerDown", 'node="b"')) == []


@pytest.mark.slow
def test_promtool_finds_nothing_wrong_with_any_services_metrics(everything):
    assert promtool("check", "metrics", text=get(everything.url)) == ""


@pytest.mark.slow
def test_every_dashboard_query_returns_data(everything):
    dashboard = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
    queries = [each["expr"] for panel in dashboard["panels"] for each in panel.get("targets", ())]
    assert len(queries) > 30
    for query in queries:
        filled = re.sub(r"\$(slice|node)", ".*", query).replace("$__rate_interval", "20s")
        assert everything.query(filled), query


@pytest.mark.slow
def test_rules_dashboard_report_and_docs_name_only_metrics_that_exist(everything):
    files = [
        "deploy/prometheus/alerts.yml",
        "deploy/grafana/dashboard.json",
        "docs/guides/metrics.md",
    ]
    named = {*re.findall(r"sledge_\w+", "".join((PROJECT / each).read_text() for each in files))}
    named |= charted_metrics()
    assert named - {*re.findall(r"^sledge_\w+", get(everything.url), re.MULTILINE)} == set()


@pytest.mark.slow
def test_the_alert_rules_pass_their_cases():
    assert "SUCCESS" in promtool("test", "rules", DEPLOY / "prometheus/alerts.test.yml")


def test_compose_mounts_files_that_exist_and_the_dashboard_uses_its_datasource():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    sources = [volume.partition(":")[0] for each in services.values() for volume in each["volumes"]]
    assert [each for each in sources if each[0] == "." and not (DEPLOY / each).exists()] == []
    [source] = yaml.safe_load((DEPLOY / "grafana/datasource.yml").read_text())["datasources"]
    panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
    assert {panel["datasource"]["uid"] for panel in panels if "targets" in panel} == {source["uid"]}
    assert f"--web.listen-address={source['url'][7:]}" in services["prometheus"]["command"]
