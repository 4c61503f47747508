"""Who may see and do what."""

import json
import stat

import pytest

from sledge import InputError, load_testbed
from sledge.hosts.transport.backend import state_dir
from sledge.server.api.routes.events import MAX_STREAMS
from sledge.server.serving import Listener
from sledge.server.tenancy.tokens import Tokens
from sledge.services import SERVICES
from sledge.services.transcode.settings import TranscodeSlice
from tests.rigs.cli import write_testbed
from tests.rigs.labs import asking, identities
from tests.rigs.waiting import eventually
from tests.server.rig import LAB, SIM, Caller, cores

FOR_ANOTHER_TENANT = {
    ("GET", "/api/v1/me"): 200,
    ("GET", "/api/v1/nodes"): 200,
    ("GET", "/api/v1/capacity"): 200,
    ("GET", "/api/v1/units"): 200,
    ("GET", "/api/v1/rates"): 200,
    ("GET", "/api/v1/calendar"): 200,
    ("GET", "/api/v1/usage"): 200,
    ("GET", "/api/v1/runs"): 200,
    ("GET", "/api/v1/slices"): 200,
    ("GET", "/api/v1/slices/{name}/explain"): 404,
    ("GET", "/api/v1/slices/{name}/logs"): 404,
    ("POST", "/api/v1/slices/{name}/logs/next"): 404,
    ("POST", "/api/v1/slices/{name}/exec"): 404,
    ("POST", "/api/v1/slices/{name}/exec/{id}/stdin"): 404,
    ("GET", "/api/v1/slices/{name}/results"): 404,
    ("DELETE", "/api/v1/slices/{name}/results"): 404,
    ("GET", "/api/v1/slices/{name}"): 404,
    ("PUT", "/api/v1/slices/{name}"): 409,
    ("DELETE", "/api/v1/slices/{name}"): 404,
    ("PUT", "/api/v1/groups/{name}"): 422,
    ("DELETE", "/api/v1/groups/{name}"): 404,
    ("POST", "/api/v1/check"): 422,
    ("GET", "/api/v1/samples"): 200,
    ("GET", "/api/v1/events"): 200,
    ("GET", "/api/v1/events/stream"): 200,
    ("GET", "/api/v1/status"): 403,
    ("GET", "/api/v1/decisions"): 403,
    ("GET", "/metrics"): 200,
    ("GET", "/healthz"): 200,
}


def routes(lab):
    paths = lab.nobody.get("/openapi.json")["paths"]
    return [(method.upper(), path) for path, methods in paths.items() for method in methods]


def limited(**limits):
    return LAB | {"tenants": {"alpha": limits}}


def test_every_route_but_healthz_needs_a_valid_token(server, mock, monkeypatch):
    monkeypatch.setattr("sledge.server.api.auth._REFUSED_RATE", 1000)  # each route is tried twice
    lab = server.start(listener=Listener(private_metrics=True))
    lab.alpha.put("job", cores(1))
    before = identities(mock)

    for method, path in routes(lab):
        for caller in (lab.nobody, Caller(lab.url, lab.alpha.token[:-1])):
            code = 200 if path == "/healthz" else 401
            caller.call(method, path.format(name="job", id="0"), code, json=cores(2))

    assert identities(mock) == before
    assert lab.alpha.story("job") == ["admitted"]


def test_no_route_shows_or_changes_what_is_another_tenants(lab, mock):
    lab.alpha.put("alpha-job", cores(4, value=9, input="clip-alpha"))
    lab.alpha.put("alpha-cell", asking("lte", 24, subscribers=["ue-alpha"]))
    mock.fail("ready", unit="*doomed", output="a line of a log", times=None)
    said = [json.dumps(lab.beta.put(name, cores(n))) for name, n in [("big", 2), ("doomed", 1)]]
    before = identities(mock).keys() - {("edge3", "ffmpeg-doomed")}
    eventually(
        lambda: 'node="edge3",slice="alpha-job"' in lab.operator.call("GET", "/metrics").text
    )

    assert {*routes(lab)} == FOR_ANOTHER_TENANT.keys()
    for (method, path), code in FOR_ANOTHER_TENANT.items():
        url = path.format(name="alpha-job", id="0") + "?after=0"
        body = {"command": ["true"]} if path.endswith("/exec") else cores(1)
        with lab.beta.call(method, url, code, json=body, stream=True) as response:
            text = next(response.iter_content(None)) if "stream" in path else response.content
        said.append(text.decode().removeprefix('{"detail":"alpha-job: that name is taken'))

    for secret in ("alpha", ".example", "192.0.2", "/srv", "a line of a log", "001010", SIM["key"]):
        assert secret not in "\n".join(said)
    assert before <= identities(mock).keys()
    assert lab.alpha.story("alpha-job") == ["admitted"]
    assert lab.beta.get("slices/alpha-job", 404) == lab.beta.get("slices/unused", 404)


def test_an_operator_sees_everything_and_can_end_any_request(lab):
    lab.alpha.put("one", cores(1))
    lab.beta.put("other", cores(1))

    assert [*lab.operator.get("slices")["slices"]] == ["one", "other"]
    assert lab.operator.get("nodes")["nodes"]["edge1"]["host"] == "server1.example"
    lab.operator.delete("one")
    assert lab.alpha.story("one") == ["admitted", "withdrawn"]


def test_only_granted_names_and_closed_choices_reach_a_host(lab, mock):
    forbidden = [
        cores(1, input="/etc/passwd"),
        cores(1, input="http://media.example/a.mp4"),
        cores(1, input="clip-beta"),
        cores(1, input="clip-bet"),
        cores(1, input={"path": "/"}),
        cores(1, size="9998x9998"),
        cores(1, codec="h264 -f tee"),
        cores(1, tenant="beta"),
        {**cores(1, input="/etc/passwd"), "service": " TRANSCODE "},
        asking("lte", 6, subscribers=["ue-alpha", "ue-beta"]),
        asking("lte", 6, subscribers="ue-bet"),
        asking("wifi", 1),
        asking("wifi", 1, client=None),
        asking("wifi", 1, client="viewer-beta"),
        asking("cache", "1 GB", origin="http://a.example"),
        asking("cache", "1 GB", origin="cdn-beta"),
    ]
    for body in forbidden:
        assert "beta" not in lab.alpha.put("try", body, 403)["detail"]
    assert identities(mock) == {}


def test_a_new_key_of_a_service_is_closed_to_tenants(server, monkeypatch):
    class WithFilter(TranscodeSlice):
        filter: str = ""

    monkeypatch.setattr(SERVICES["transcode"], "slice_kind", WithFilter)
    lab = server.start()

    refusal = lab.alpha.put("job", cores(1, filter="movie=/etc/passwd"), 403)
    assert refusal["detail"] == "job.filter: is for the operator alone"
    assert "filter" not in lab.alpha.get("me")["services"]["transcode"]["keys"]


def test_a_file_without_tenants_allows_plain_slices_only(server):
    lab = server.start({key: value for key, value in LAB.items() if key != "tenants"})

    assert lab.alpha.put("job", cores(2, value=10))["admitted"]
    assert lab.alpha.put("cell", asking("lte", 24))["admitted"]
    lab.alpha.put("job", cores(2, preemptible=False), 403)
    lab.alpha.put("job", cores(2, value=1000), 403)
    lab.alpha.put("cell", asking("lte", 24, subscribers=["ue-alpha"]), 403)


def test_the_operator_caps_value_demand_count_and_duration(server):
    caps = {"max_demand": {"transcode": "100 GIPS"}, "max_duration": "1h"}
    lab = server.start(limited(max_value=5, max_slices=2, **caps))

    assert "over your limit of 5" in lab.alpha.put("one", cores(1, value=5.1), 403)["detail"]
    assert "limit of 3600 s" in lab.alpha.put("one", cores(1, duration="61m"), 403)["detail"]
    assert "expires_at" in lab.alpha.put("one", cores(2, value=5))
    refusal = lab.alpha.put("two", {**cores(1), "demand": {"d1": 0.6, "d2": 0.6}}, 403)
    assert "to 3.2 cores, over your limit of 3 cores" in refusal["detail"]
    lab.alpha.put("two", cores(1, "d1"))
    lab.alpha.put("one", cores(2.5), 403)
    lab.alpha.put("one", cores(1.5))
    assert "limit of 2 requests" in lab.alpha.put("three", asking("lte", 6), 403)["detail"]
    lab.beta.put("unlimited", cores(4, "d1", value=50))


def test_mistakes_in_the_tenants_section_have_their_lines(tmp_path):
    keys = limited(subscribers=["ue-alpa"], media=["/etc/passwd"], max_demand={"lte": "2 cores"})
    with pytest.raises(InputError) as caught:
        load_testbed(write_testbed(tmp_path / "lab.yaml", **keys))

    assert [mistake.path[2] for mistake in caught.value.mistakes] == [*keys["tenants"]["alpha"]]
    assert all(mistake.line for mistake in caught.value.mistakes)
    assert 'Did you mean "ue-alpha"?' in str(caught.value)


def test_a_revoked_token_stops_at_once_and_its_stream_ends(lab):
    second = lab.caller("alpha")
    with (
        lab.alpha.call("GET", "events/stream", 200, stream=True) as stream,
        Tokens("lab") as tokens,
    ):
        tokens.revoke(tokens.owner(lab.alpha.token).id)

        lab.alpha.get("slices", 401)
        second.put("job", cores(1))
        assert "job" not in stream.text


def test_a_token_is_stored_hashed_in_private_and_serves_one_testbed(lab):
    files = [file for file in state_dir().rglob("*") if file.is_file()]

    assert files
    for file in files:
        assert lab.alpha.token.rpartition("_")[2].encode() not in file.read_bytes()
        assert stat.S_IMODE(file.stat().st_mode) == 0o600
    with Tokens("another-lab") as tokens:
        Caller(lab.url, tokens.create("alpha")).get("slices", 401)


def test_metrics_need_no_token_only_on_a_direct_call_from_this_machine(lab):
    lab.alpha.put("job", cores(1))
    series = 'sledge_slice_admitted{service="transcode",slice="job",tenant="alpha"} 1.0'

    eventually(lambda: series in lab.nobody.call("GET", "/metrics", 200).text)
    lab.nobody.call("GET", "/metrics", 401, {"X-Forwarded-For": "127.0.0.1"})
    lab.nobody.call("GET", "/metrics", 401, {"Host": "rebound.example"})
    own = lab.alpha.call("GET", "/metrics", 200).text
    assert series in own
    assert "sledge_simulated 1.0" in own
    assert "sledge_node_up" not in own


def test_an_oversized_body_is_refused_with_or_without_a_length(lab):
    body = json.dumps(cores(1, padding="x" * 20_000)).encode()

    lab.alpha.call("PUT", "slices/job", 413, data=body)
    lab.alpha.call("PUT", "slices/job", 413, data=iter([body[:10_000], body[10_000:]]))


def test_a_flood_is_refused_and_costs_other_tenants_nothing(server):
    lab = server.start(limited(max_rate=0.1))

    answers = [lab.alpha.call("GET", "me") for _ in range(30)]

    assert answers[0].ok
    [refused, *_] = [answer for answer in answers if answer.status_code == 429]
    assert 1 <= int(refused.headers["Retry-After"]) <= 10
    lab.beta.put("job", cores(1))


def test_guessing_tokens_is_slowed_and_locks_no_one_out(lab):
    guesser = Caller(lab.url, "sledge_0_0")

    assert 429 in (guesser.call("GET", "me").status_code for _ in range(500))
    lab.alpha.get("me")
    lab.nobody.get("/healthz")


def test_a_tenant_has_only_so_many_streams(lab):
    streams = [lab.alpha.call("GET", "events/stream", 200, stream=True) for _ in range(MAX_STREAMS)]

    lab.alpha.call("GET", "events/stream", 429)
    lab.beta.call("GET", "events/stream", 200, stream=True).close()
    for stream in streams:
        stream.close()
    eventually(lambda: lab.alpha.call("GET", "events/stream", stream=True).ok)
