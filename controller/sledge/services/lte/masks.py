"""Read and write SCOPE's slicing files: each slice number's RB mask, and each IMSI's number."""

from collections.abc import Mapping

SLICE_NUMBERS = range(10)
IMSI_MAP = "ue_imsi_slice.txt"
ELSEWHERE = "elsewhere.txt"
"""Our own file of the IMSIs whose software UE, or phone on the mock, is not in this cell."""
POLICIES = "slice_scheduling_policy.txt"
SCHEDULERS = ("round_robin", "waterfilling", "proportional")
"""The schedulers, in the order of SCOPE's policy numbers."""

_WIDTH = 25

Groups = frozenset[int]
"""The positions of RB groups."""


def mask_file(number: int) -> str:
    return f"slice_allocation_mask_tenant_{number}.txt"


def read_mask(text: str) -> Groups:
    return frozenset(position for position, bit in enumerate(text[:_WIDTH]) if bit == "1")


def read_table(text: str) -> dict[str, int]:
    """Read the IMSI map or the policies, whose lines are key::number."""
    pairs = (line.partition("::") for line in text.splitlines())
    return {key: int(number) for key, _, number in pairs if number.isdigit()}


def slicing_files(
    masks: Mapping[int, Groups], policies: Mapping[int, int], numbers: Mapping[str, int]
) -> dict[str, str]:
    """The text of each file. Unused numbers get a mask too: srsenb crashes on an empty file."""
    return {
        **{mask_file(number): _mask(masks.get(number, frozenset())) for number in SLICE_NUMBERS},
        POLICIES: "".join(f"{number}::{policies.get(number, 0)}\n" for number in SLICE_NUMBERS),
        IMSI_MAP: "".join(f"{imsi}::{number}\n" for imsi, number in sorted(numbers.items())),
    }


def _mask(groups: Groups) -> str:
    return "".join("1" if position in groups else "0" for position in range(_WIDTH)) + "\n"
