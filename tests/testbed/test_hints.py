"""A "did you mean" hint names a word that the user may have meant, or none."""

import pytest

from sledge.errors import suggest

KEYS = "address cluster cores earfcn host mnc network prb reserved_cores rx_gain storage workdir"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("storrage", "storage"),
        ("hsot", "host"),
        ("EARFCN", "earfcn"),
        ("reserved-cores", "reserved_cores"),
        ("hostname", "host"),
        ("addr", "address"),
        ("dl_earfcn", "earfcn"),
        ("n_prb", "prb"),
    ],
)
def test_a_typo_or_a_short_form_gets_a_hint(typed, meant):
    assert suggest(typed, KEYS.split()) == f' Did you mean "{meant}"?'


@pytest.mark.parametrize(
    "typed", ["user", "port", "password", "comment", "stage_two", "network_slicing_enabled", ""]
)
def test_an_unrelated_word_gets_the_choices(typed):
    assert suggest(typed, KEYS.split()).startswith(" Choose from: address, ")
