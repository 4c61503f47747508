"""A program that was written against a release keeps working."""

import pytest

from tests.release.description import Description, breaks
from tests.release.record import describe
from tests.release.releases import HERE, RELEASES


@pytest.mark.slow
@pytest.mark.timeout(600)  # it runs every command
def test_all_that_was_released_is_still_there(tmp_path):
    describe(tmp_path)
    recorded = sorted(HERE.glob("*/interface/*.txt"))
    assert {file.parts[-3] for file in recorded} == set(RELEASES)
    found = [
        f"{file.relative_to(HERE)}: {each}"
        for file in recorded
        for each in breaks(Description.read(file), Description.read(tmp_path / file.name))
    ]
    assert not found, "\n".join(found)


RELEASED = {"f": set(), "f (a)": {"position 0", "required"}, "f (b)": {"default 1"}}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"f (c)": {"default 2"}, "g": set(), "g (a)": {"required"}}, []),
        ({"f (a)": {"position 0", "default 0"}}, []),
        ({"f (b)": None}, ["f (b) is gone"]),
        ({"f (b)": {"default 2"}}, ["f (b) had ['default 1'], and now has ['default 2']"]),
        ({"f (c)": {"required"}}, ["f (c) is now required"]),
    ],
)
def test_additions_pass_and_losses_do_not(change, expected):
    current = {item: facts for item, facts in (RELEASED | change).items() if facts is not None}
    assert breaks(RELEASED, current) == expected
