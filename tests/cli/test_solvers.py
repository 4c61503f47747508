"""`plan` and `apply` on a solver that PuLP finds."""

import pytest

from tests.esp.test_formulation import CBC
from tests.rigs.cli import sledge
from tests.rigs.labs import ARENA

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("first", "second"), [pytest.param("native", "cbc", marks=CBC), ("highs", "native")]
)
def test_one_solver_leaves_alone_what_another_has_applied(first, second, tmp_path):
    mock = "--dry-run", "--mock-state", tmp_path
    assert sledge("apply", ARENA, *mock, "--solver", first, "--json").json["value"] == 63
    assert "not proven" not in sledge("plan", ARENA, *mock, "--solver", second, "--check").out


def test_an_unknown_solver_exits_2_and_names_those_that_are_installed():
    assert "highs" in sledge("plan", ARENA, "--dry-run", "--solver", "simplex", expect=2).err
