"""Files as people save and type them give the same testbed as a clean one."""

import codecs

import pytest

from sledge import load_testbed

CLEAN = """\
version: 1
name: lab
nodes:
  edge1:  # by the café
    cluster: d1
    host: server1.example
    cores: 6
    storage: 500 GB
    radios:
      - {model: x310, address: 192.0.2.10, roles: [lte]}
lte:
  earfcn: 3400
slices:
  ls1: {service: lte, value: 1000, demand: {d1: 24 RB}}
  tc1: {service: transcode, demand: {d1: 1.5 cores}, codec: h264, preemptible: false}
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "lab.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_testbed(path)

    return read


SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "document markers": f"%YAML 1.1\n---\n{CLEAN}...\n",
    "a closing marker": f"{CLEAN}---\n",
    "no last newline": CLEAN.rstrip(),
    "anchors and merges": "x-big: &big {cores: 4, storage: 500 GB}\n"
    + CLEAN.replace("    storage: 500 GB\n", "    <<: *big\n"),
    "empty values": CLEAN + "wifi:\nssh: ~\n",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_how_a_file_is_saved_makes_no_difference(read, content):
    assert read(content) == read(CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("x310", "X310"),
        ("[lte]", "[LTE]"),
        ("[lte]", "lte"),
        ("service: lte", "service: Lte"),
        ("h264", "H264"),
        ("false", "No"),
        ("value: 1000", "value: 1e3"),
        ("cores: 6", "cores: '6'"),
        ("cores: 6", "cores: 6 cores"),
        *(("24 RB", each) for each in ["24", "24RB", "24 rbs", "24 PRBs", "24.0 prb", "2.4e1"]),
        *(("1.5 cores", each) for each in ["1.5", "1.5cores", "1500m", "50 GIPS", "1.5 CPU"]),
        *(("500 GB", each) for each in ["500GB", "0.5 TB", "500000 MB", "500 gb", "5e2 GB"]),
        ("500 GB", "500\N{NO-BREAK SPACE}GB"),
    ],
)
def test_how_a_value_is_spelt_makes_no_difference(read, clean, typed):
    assert clean in CLEAN
    assert read(CLEAN.replace(clean, typed)) == read(CLEAN)


def test_binary_and_decimal_prefixes_differ(read):
    assert read(CLEAN.replace("500 GB", "2 GiB")).nodes["edge1"].storage == 2147.483648
    assert read(CLEAN.replace("500 GB", "2 GB")).nodes["edge1"].storage == 2000


@pytest.mark.parametrize(("typed", "seconds"), [("90s", 90), ("2m", 120), ("2 min", 120), ("5", 5)])
def test_durations(read, typed, seconds):
    assert read(f"{CLEAN}ssh: {{timeout: {typed}}}").ssh.timeout == seconds


def test_gips_convert_at_the_files_own_rate(read):
    testbed = read(CLEAN.replace("1.5 cores", "50 GIPS") + "gips_per_core: 25")
    assert testbed.slices["tc1"].demand == {"d1": 2}


@pytest.mark.parametrize("word", ["no", "on", "007", "1e3", "1.50", "0x1F", "2026-12-21"])
def test_names_stay_as_typed(read, word):
    text = CLEAN
    for name in ("lab", "edge1", "d1", "tc1"):
        text = text.replace(name, word)
    testbed = read(text.replace("{service: transcode", f"{{tenant: {word}, service: transcode"))

    assert testbed.name == testbed.nodes[word].cluster == testbed.slices[word].tenant == word
    assert testbed.slices[word].demand == {word: 1.5}


def test_paths_are_relative_to_the_file_and_may_have_spaces_and_accents(read, tmp_path):
    testbed = read(CLEAN + "ssh: {config: clés du labo/config}")
    assert testbed.ssh.config == str(tmp_path / "clés du labo" / "config")


def test_accents_in_a_legacy_code_page_are_read_with_a_warning(read, caplog):
    testbed = read(CLEAN.replace("value: 1000", "tenant: Télécom").encode("cp1252"))

    assert testbed.slices["ls1"].tenant == "Télécom"
    assert "Windows-1252" in caplog.text


def test_one_stray_byte_does_not_garble_the_other_accents(read):
    text = CLEAN.replace("value: 1000", "tenant: Télécom").encode() + "# déjà".encode("cp1252")
    assert read(text).slices["ls1"].tenant == "Télécom"
