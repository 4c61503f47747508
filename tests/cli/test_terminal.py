"""On a narrow terminal, tables and summaries lose nothing and break no word."""

import re
import sys

import pytest
from rich.cells import cell_len

from sledge.cli import output

HEADINGS = ("SLICE", "TENANT", "STATE", "ALLOCATION")
REASON = "d1 has 4.454 cores free and 5 are needed (tc1 takes 3, and long-neighbour takes 1.29)"


@pytest.fixture
def screen(capsys, monkeypatch):
    """Call a printing function on a terminal of 80 columns, and return the lines it shows."""

    def show(function, *arguments, **keywords):
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        monkeypatch.setenv("COLUMNS", "80")
        monkeypatch.setenv("TERM", "xterm")
        function(*arguments, **keywords)
        lines = re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().out).splitlines()
        assert max(map(cell_len, lines)) <= 80
        return lines

    return show


@pytest.mark.parametrize(
    "row",
    [
        ("tc1", "alpha", "rejected", REASON),
        ("tc1", "alpha", "running", ""),
        ("evening-news-transcoding-1080p", "wireless-networks-laboratory", "rejected", REASON),
        ("s" * 63, "t" * 63, "rejected", REASON),
        ("tc1", "無線ネットワーク研究室", "rejected", REASON),
        ("media", "alpha", "running", f"edge1 2000 MB (address: http://{'h' * 50}:8080/)"),
    ],
    ids=["short", "empty", "long names", "longest names", "wide letters", "long address"],
)
def test_a_table_shows_every_word_whole(screen, row):
    lines = screen(output.print_table, HEADINGS, [row])
    assert " ".join(lines).split() == " ".join([*HEADINGS, *row]).split()


def test_the_last_column_wraps_beside_the_others_where_it_has_room(screen):
    assert screen(output.print_table, HEADINGS, [("tc1", "alpha", "rejected", REASON)]) == [
        "SLICE  TENANT  STATE     ALLOCATION",
        "tc1    alpha   rejected  d1 has 4.454 cores free and 5 are needed (tc1 takes 3,",
        "                         and long-neighbour takes 1.29)",
    ]


def test_a_summary_wraps_between_words(screen):
    lines = screen(output.print_summary, REASON, simulated=True)
    assert " ".join(lines) == f"{REASON} {output.SIMULATED}"
