"""Read and write SCOPE's slicing files: each slice number's RB mask, and each IMSI's number."""

from collections.abc import Mapping

SLICE_NUMBERS = range(10)
IMSI_MAP = "ue_imsi_slice.txt"

_POLICIES = "slice_scheduling_policy.txt"
_ROUND_ROBIN = 0
_WIDTH = 25

Groups = frozenset[int]
"""The positions of RB groups."""


def mask_file(number: int) -> str:
    return f"slice_allocation_mask_tenant_{number}.txt"


def read_mask(text: str) -> Groups:
    return frozenset(position for position, bit in enumerate(text[:_WIDTH]) if bit == "1")


def read_imsi_map(text: str) -> dict[str, int]:
    pairs = (line.partition("::") for line in text.splitlines())
    return {imsi: int(number) for imsi, _, number in pairs if number.isdigit()}


def slicing_files(masks: Mapping[int, Groups], numbers: Mapping[str, int]) -> dict[str, str]:
    """Every number gets a whole mask and a policy: srsenb dies of an empty mask file."""
    return {
        **{mask_file(number): _mask(masks.get(number, frozenset())) for number in SLICE_NUMBERS},
        _POLICIES: "".join(f"{number}::{_ROUND_ROBIN}\n" for number in SLICE_NUMBERS),
        IMSI_MAP: "".join(f"{imsi}::{number}\n" for imsi, number in sorted(numbers.items())),
    }


def _mask(groups: Groups) -> str:
    return "".join("1" if position in groups else "0" for position in range(_WIDTH)) + "\n"
