import traceback

import pytest

from sledge import InputError, load_testbed
from sledge.services.cache.settings import origin_urls
from tests.cache.lab import ask, node
from tests.rigs.cli import write_testbed


def load(tmp_path, origin="films", **section):
    section = {"origins": {"films": "https://films.example/4k"}, **section}
    keys = {"nodes": {"edge": node()}, "cache": section, "slices": {"cc": ask(1, origin)}}
    return load_testbed(write_testbed(tmp_path / "testbed.yaml", **keys))


@pytest.mark.parametrize(
    ("origin", "url"),
    [
        ("films", "https://films.example/4k/"),
        ("HTTP://Media.Example", "http://media.example/"),
        ("http://[2001:db8::1]:8080/A%20b/", "http://[2001:db8::1]:8080/A%20b/"),
    ],
)
def test_an_origin_is_a_url_or_a_name(tmp_path, origin, url):
    assert origin_urls(load(tmp_path, origin)) == {"cc": url}


@pytest.mark.parametrize(
    "origin",
    [
        "ftp://media.example",
        "http://",
        "http://$host",
        "http://media.example;",
        "http://media.example:0",
        "http://media.example:65536",
        "http://media.example/?key=secret",
        "http://user:secret@media.example",
        "http://media.example/\nsecret",
        "http://unix:/socket",
        "media.example",
    ],
)
def test_any_other_origin_is_refused_without_being_quoted(tmp_path, origin):
    with pytest.raises(InputError, match=r"slices\.cc\.origin: should be") as refusal:
        load(tmp_path, origin)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    "origin",
    [
        "https://me:hunter2@media.example",
        "me:hunter2@media.example",
        "http://me:a/hunter2@a.example",
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_a_password_in_an_origin_is_refused_and_never_shown(tmp_path, origin, named):
    keys = {"cache": {"origins": {"a": origin}}} if named else {"slices": {"cc": ask(1, origin)}}
    file = write_testbed(tmp_path / "testbed.yaml", nodes={"edge": node()}, **keys)
    with pytest.raises(InputError, match="should be") as refusal:
        load_testbed(file)
    assert "hunter2" not in "".join(traceback.format_exception(refusal.value))


def test_a_misspelt_name_gets_a_suggestion(tmp_path):
    with pytest.raises(InputError, match='Did you mean "films"'):
        load(tmp_path, "flims")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("listen", "everywhere"),
        ("listen", "::1%lo; return 200"),
        ("address", "a b"),
        ("first_port", 80),
        ("fresh_for", "10ms"),
        ("stale_after", "2m"),
        ("ca_file", "relative.pem"),
    ],
)
def test_a_bad_setting_is_refused_by_its_key(tmp_path, key, value):
    with pytest.raises(InputError, match=rf"cache\.{key}: "):
        load(tmp_path, **{key: value})
