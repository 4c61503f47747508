"""Bad input gets its file, its line and its cause."""

import pytest

from sledge import InputError, load_testbed
from tests.testbed.test_as_people_type import CLEAN

KEY = "00112233445566778899aabbccddeeff"


@pytest.fixture
def errors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def errors(text):
        (tmp_path / "lab.yaml").write_text(text)
        with pytest.raises(InputError) as raised:
            load_testbed("lab.yaml")
        return str(raised.value).splitlines()

    return errors


@pytest.mark.parametrize(
    ("clean", "typed", "line", "cause"),
    [
        ("{d1: 24", "{d5: 24", 14, 'demand.d5: there is no cluster "d5". Did you mean "d1"?'),
        ("storage:", "storrage:", 8, 'storrage: is not a known key. Did you mean "storage"?'),
        ("lte:\n", "ltee: {}\nlte:\n", 11, 'ltee: is not a known key. Did you mean "lte"?'),
        ("codec:", "subscribers:", 15, "slices.tc1.subscribers: is not a known key"),
        ("    cores: 6\n", "    cores: 6\n    cores: 8\n", 8, "is first set on line 7"),
        ("  tc1:", "  ls1:", 15, "slices.ls1: is repeated"),
        ("    cores: 6\n", "", 4, "nodes.edge1.cores: is missing"),
        ("    cores: 6", "\tcores: 6", 7, "is indented with a tab"),
        ("cores: 6", "cores:\xa06", 7, "has a no-break space"),
        ("version: 1", "```yaml\nversion: 1", 1, "Markdown fence"),
        ("cores: 6", "cores: 1", 4, "reserves 1 of its 1 cores"),
        ("cores: 6", "cores: 6.5", 7, "is not a whole number"),
        ("1.5 cores", "1,5 cores", 15, "has a comma inside a number"),
        ("500 GB", "1,5 GB", 8, "has a comma"),
        ("500 GB", "500", 8, "needs a unit"),
        ("500 GB", "500 Gb", 8, "could mean bits or bytes"),
        ("1.5 cores", "2 GB", 15, "has the wrong unit"),
        ("1.5 cores", "500M", 15, "has the wrong unit"),
        ("1.5 cores", "-1", 15, "is negative"),
        ("1.5 cores", ".nan", 15, "is not an amount"),
        ("1.5 cores", "1e999", 15, "is too large"),
        ("1.5 cores", "0", 15, "asks for nothing"),
        ("24 RB", "2.5 RB", 14, "is not a whole number"),
        ("value: 1000", "value: 0", 14, "should be greater than 0"),
        ("service: lte", "service: ltee", 14, 'Did you mean "lte"?'),
        ("x310", "b999", 10, "'x300', 'x310' or 'virtual'"),
        (", address: 192.0.2.10", "", 10, "needs an address"),
        ("version: 1", "version: 2", 1, "reads version 1 only"),
        ("  tc1:", "  ../tc1:", 15, "should be a name"),
        ("server1.example", "-oProxyCommand=x", 6, "should be an ssh alias"),
        ("codec: h264", "size: 641x360", 15, "even sides"),
        ("codec: h264", "input: film.mp4", 15, "should be an absolute path"),
        ("false}", "maybe}", 15, "should be true or false"),
        ("[lte]}", "[lte}", 10, "is not valid YAML"),
        ("name: lab", "name: l\x01b", 2, "control character"),
        ("name: lab", "name: *lab", 2, "&lab"),
        ("lte:\n", "---\nlte:\n", 12, "second document"),
    ],
)
def test_a_mistake_is_placed_and_explained(errors, clean, typed, line, cause):
    assert clean in CLEAN
    found = errors(CLEAN.replace(clean, typed, 1))
    assert [e for e in found if e.startswith(f"lab.yaml:{line}: ") and cause in e], found


def test_all_mistakes_come_at_once_and_in_order(errors):
    text = CLEAN.replace("cores: 6", "cores: six").replace("{d1: 24", "{d9: 24")
    text = text.replace("name: lab", "name: lab\nname: again").replace("h264", "mp3")
    assert [each.split(":")[1] for each in errors(text)] == ["3", "8", "15", "16"]


def test_one_radio_cannot_belong_to_two_nodes_of_a_host(errors):
    twin = "  edge2: {cluster: d1, host: server1.example, cores: 2, radios: [{model: n210, address: 192.0.2.10}]}\n"  # noqa: E501
    [error] = errors(CLEAN.replace("lte:\n", f"{twin}lte:\n"))
    assert error.endswith("192.0.2.10 is already a radio of edge1")


@pytest.mark.parametrize(
    "subscriber",
    [
        f"{{imsi: 001010000000001, key: {KEY}0, opc: {KEY}}}",
        f"{{imsi: 001010000000001, key {KEY}, opc: {KEY}}}",
        f"{{imsi: 001010000000001, key: {KEY} opc: {KEY}}}",
        f"{{imsi: {KEY}, key: [{KEY}], opc: {KEY}",
        KEY,
    ],
)
def test_an_error_never_quotes_a_sim_key(errors, subscriber):
    found = errors(CLEAN.replace("3400\n", f"3400\n  subscribers:\n    ue1: {subscriber}\n"))
    assert KEY[8:24] not in "".join(found)


@pytest.mark.parametrize("text", ["", "# nothing\n", "- a list\n", "just words"])
def test_something_else_is_not_a_testbed(errors, text):
    assert "is not a testbed file" in errors(text)[0]


def test_a_missing_file_is_named():
    with pytest.raises(InputError, match=r"nowhere\.yaml: cannot be read: No such file"):
        load_testbed("nowhere.yaml")


def test_aliases_that_expand_without_end_are_refused(errors):
    levels = (f"x-{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(30))
    [error] = errors("x-0: &a0 [x]\n" + "".join(levels))
    assert "500,000 values" in error


def test_deep_nesting_is_refused(errors):
    assert errors("a: " + "[" * 40 + "]" * 40) == ["lab.yaml:1: is nested more than 32 levels deep"]
    chain = "".join(f"x-{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40))
    assert "32 levels deep" in errors(f"x-0: &a0 x\n{chain}")[0]
    assert errors("a: " + "[" * 200_000)[0].startswith("lab.yaml:1: ")


def test_a_huge_file_is_refused(errors):
    assert errors("#" * 4_000_001) == ["lab.yaml: is over the limit of 4 MB"]
