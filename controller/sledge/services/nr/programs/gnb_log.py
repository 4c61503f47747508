"""Follow a gNB's log, which alone says how many RBs each UE got, and which UE an RNTI is."""

from __future__ import annotations

import re
from collections import deque
from pathlib import Path
from typing import NamedTuple

_RRC = re.compile(r"\[RRC *\] \[I\] ue=(\d+) c-rnti=(0x\w+):")
_NGAP = re.compile(r"\[NGAP *\] \[I\] .*\bue=(\d+) ran_ue=\d+ amf_ue=(\d+)")
_FIELD = re.compile(r"(\w+)=(\S+)")
_AMOUNT = re.compile(r"([\d.]+)([munkMG]?)")
_PREFIXES = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1, "k": 1e3, "M": 1e6, "G": 1e9}
_KEPT_REPORTS = 8


class UeReport(NamedTuple):
    """One UE in one of the scheduler's periods. Each pair is the downlink, then the uplink."""

    amf_id: int | None
    """What the AMF calls the UE, once it has reached the AMF."""
    bits: tuple[float, float]
    """Per second of radio time."""
    blocks: tuple[float, float]
    """In the mean slot."""
    queued: float
    """The bytes that wait for the downlink."""


class GnbLog:
    """What the log has said so far."""

    def __init__(self, path: Path) -> None:
        self._path, self._offset = path, 0
        self._rntis: dict[str, str] = {}
        """By the index that the RRC and NGAP lines give a UE."""
        self._amf_ids: dict[str, int] = {}
        """By RNTI."""
        self._cell: dict[str, str] = {}
        self._ues: list[UeReport] = []
        self.reports: deque[list[UeReport]] = deque(maxlen=_KEPT_REPORTS)
        self.periods = 0
        """How many reports there have been. It rises only while radio time passes."""
        self.losses = 0
        """How often the scheduler has dropped a message, which may have been a new share."""

    def read(self) -> None:
        for line in self._new_lines():
            if "Scheduler cell " in line:
                self._cell, self._ues = dict(_FIELD.findall(line)), []
                self._close_report()
            elif "Scheduler UE " in line and self._cell:
                self._ues.append(self._ue_report(dict(_FIELD.findall(line))))
                self._close_report()
            elif match := _RRC.search(line):
                self._connect(*match.groups())
            elif (match := _NGAP.search(line)) and match[1] in self._rntis:
                self._amf_ids[self._rntis[match[1]]] = int(match[2])
            elif "PDU pool is empty" in line:
                self.losses += 1

    def _connect(self, index: str, rnti: str) -> None:
        if self._rntis.get(index) != rnti:  # the index of a UE that has gone is used again
            self._amf_ids.pop(rnti, None)
            self._rntis[index] = rnti

    def _ue_report(self, ue: dict[str, str]) -> UeReport:
        def blocks(side: str) -> float:
            slots = _amount(self._cell, f"nof_{side}_slots")
            return _amount(ue, f"{side}_nof_prbs") / max(slots, 1)

        bits = _amount(ue, "dl_brate"), _amount(ue, "ul_brate")
        amf_id = self._amf_ids.get(ue.get("rnti", ""))
        return UeReport(amf_id, bits, (blocks("dl"), blocks("ul")), _amount(ue, "dl_bs"))

    def _close_report(self) -> None:
        if len(self._ues) == _amount(self._cell, "nof_ues"):
            self.reports.append(self._ues)
            self._cell, self.periods = {}, self.periods + 1

    def _new_lines(self) -> list[str]:
        """The whole lines since the last call. A large log is moved to `log.1`, and cut back."""
        text = b""
        if self._path.stat().st_size < self._offset:
            text, self._offset = _from(self._path.with_suffix(".1"), -1 << 16), 0
            text = b"\n".join(line for line in text.split(b"\n") if b"Scheduler " not in line)
        lines, newline, _ = _from(self._path, self._offset).rpartition(b"\n")
        self._offset += len(lines + newline)
        return (text + b"\n" + lines).decode(errors="replace").splitlines()


def _from(path: Path, offset: int) -> bytes:
    """A file from `offset` on, which counts from its end if it is negative."""
    try:
        with path.open("rb") as file:
            file.seek(offset if offset >= 0 else max(0, path.stat().st_size + offset))
            return file.read()
    except FileNotFoundError:
        return b""


def _amount(fields: dict[str, str], key: str) -> float:
    """Read a number such as 13.7Mbps or 48.9k. One that is missing or n/a is 0."""
    match = _AMOUNT.match(fields.get(key, ""))
    return float(match[1]) * _PREFIXES[match[2]] if match else 0
