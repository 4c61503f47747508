"""Probe a USRP, and exit 1 unless its front ends can tune every carrier.

Arguments: RADIO [COMMAND...], where RADIO is JSON.

UHD silently clips a frequency to the front end's range, and the radio then transmits there.

With a COMMAND, this saves the probe, and becomes that command if the radio passes. Without one it
prints the probe and also tests the reference clock, but leaves a radio that is in use alone.
"""

from __future__ import annotations

import ctypes
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, Dict, NamedTuple

Radio = Dict[str, Any]

PROBE_FILE = "probe.txt"
PROBE_SECONDS = 100
"""How long one probe may take. The first after a power-up loads a B210's FPGA image."""
RELEASE_SECONDS = 8
"""How long to wait for a radio whose program was killed. An N310 stays claimed for 5 s."""
LOCK_SECONDS = 10

_CLAIMED = re.compile(r"claim (this )?device|No devices found")  # a claimed X310 is not found
_BOARD = re.compile(r"(TX|RX) Dboard: ")
_FRONT_END = re.compile(r"(TX|RX) Frontend: ")
_RANGE = re.compile(r"Freq range: (\S+) to (\S+) MHz")


class FrontEnd(NamedTuple):
    """One tuner of a radio. `slot` counts the daughterboards from 0, and its range is in MHz."""

    side: str
    slot: int
    name: str
    low: float
    high: float


def is_in_use(radio: Radio) -> bool:
    """Whether a program of this host has the radio open. Opening an N210 would take it away."""
    if radio["address"]:
        sockets = ["ss", "-Hun", "dst", radio["address"]]
        return bool(subprocess.run(sockets, stdout=subprocess.PIPE, check=True).stdout)
    # The kernel shows a USB interface that libusb has claimed as bound to the driver usbfs.
    serials = Path("/sys/bus/usb/drivers/usbfs").glob("*:*/../serial")
    return any(each.read_text().strip().lower() == radio["serial"].lower() for each in serials)


def probe(radio: Radio, patience: float) -> str:
    """The output of uhd_usrp_probe, without its frames. A claimed radio is tried for a while."""
    deadline = time.monotonic() + patience
    while True:
        if is_in_use(radio):
            failure = "Another program of this host has the radio open."
        else:
            argv = ["uhd_usrp_probe", "--args", radio["arguments"]]
            done = subprocess.run(
                argv, capture_output=True, errors="replace", timeout=PROBE_SECONDS, check=False
            )
            if done.returncode == 0:
                lines = (line.strip("|_/ ") for line in done.stdout.splitlines())
                return "\n".join(filter(None, lines))
            failure = done.stderr.strip() or f"uhd_usrp_probe exited with {done.returncode}."
            if not _CLAIMED.search(failure):
                sys.exit(failure)
        if time.monotonic() >= deadline:
            sys.exit(failure)
        time.sleep(0.5)


def front_ends(probed: str) -> list[FrontEnd]:
    """The front ends in the order of UHD's channels. The DSPs' ranges are not theirs."""
    found = []
    boards = {"TX": 0, "RX": 0}
    side, name = None, ""
    for line in probed.splitlines():
        if board := _BOARD.match(line):
            boards[board[1]] += 1
        elif heading := _FRONT_END.match(line):
            side, name = heading[1], "front end"
        elif side and line.startswith("Name: "):
            name = line.partition(" ")[2]
        elif side and (span := _RANGE.match(line)):
            slot = max(0, boards[side] - 1)
            found.append(FrontEnd(side, slot, name, float(span[1]), float(span[2])))
            side = None
    return found


def require_range(radio: Radio, probed: str) -> None:
    """Exit unless each carrier lies within the range of every front end that will carry it."""
    for name, side, low, high in radio["carriers"]:
        chosen = re.search(rf"{side.lower()}_subdev_spec=([A-Z])", radio["arguments"])
        slot = ord(chosen[1]) - ord("A") if chosen else 0
        ends = [end for end in front_ends(probed) if end.side == side and end.slot >= slot]
        if not ends:
            sys.exit(f"The radio cannot tune {name}: its probe lists no {side} front end for it.")
        for end in ends[: radio["ports"]]:
            if not end.low <= low <= high <= end.high:
                sys.exit(
                    f"The radio cannot tune {name}, {low:.10g} to {high:.10g} MHz: "
                    f"its {end.name} covers {end.low:.10g} to {end.high:.10g} MHz."
                )


def require_lock(radio: Radio) -> None:
    """Exit unless the radio locks to its reference. UHD's tools cannot ask, so its C API does."""
    linked = subprocess.check_output(["ldd", str(shutil.which("uhd_usrp_probe"))], text=True)
    if not (library := re.search(r"libuhd\S* => (/.*) \(", linked)):
        sys.exit("Its reference cannot be tested: uhd_usrp_probe is linked to no libuhd.")
    uhd, usrp, sensor = ctypes.CDLL(library[1]), ctypes.c_void_p(), ctypes.c_void_p()
    board, locked = ctypes.c_size_t(0), ctypes.c_bool(False)

    def call(function: str, *arguments: object) -> None:
        if getattr(uhd, function)(*arguments):
            cause = ctypes.create_string_buffer(1000)
            uhd.uhd_get_last_error(cause, ctypes.c_size_t(len(cause)))
            sys.exit(f"Its reference cannot be tested: {cause.value.decode(errors='replace')}")

    call("uhd_usrp_make", ctypes.byref(usrp), radio["arguments"].encode())
    try:
        call("uhd_usrp_set_clock_source", usrp, radio["clock"].encode(), board)
        call("uhd_sensor_value_make_from_string", ctypes.byref(sensor), b"", b"", b"")
        deadline = time.monotonic() + LOCK_SECONDS
        while not locked.value:
            if time.monotonic() > deadline:
                sys.exit(f"Error: the radio failed to lock to {radio['clock']} source.")
            time.sleep(0.1)
            call("uhd_usrp_get_mboard_sensor", usrp, b"ref_locked", board, ctypes.byref(sensor))
            call("uhd_sensor_value_to_bool", sensor, ctypes.byref(locked))
    finally:
        uhd.uhd_usrp_free(ctypes.byref(usrp))


def examine(radio: Radio) -> None:
    if not (radio["address"] or radio["usb"]):
        print("It was not opened: without its address, nothing tells whether it is in use.")
        sys.exit(subprocess.call(["uhd_find_devices", "--args", radio["arguments"]]))
    if is_in_use(radio):
        print("It was not opened, since it is in use.")
        return
    print(probed := probe(radio, patience=0), flush=True)
    require_range(radio, probed)
    if radio["clock"] != "internal":
        require_lock(radio)


def launch(radio: Radio, command: tuple[str, ...]) -> None:
    probed = probe(radio, RELEASE_SECONDS)
    Path(PROBE_FILE).write_text(probed, "utf-8")
    os.chmod(PROBE_FILE, 0o644)  # so that the login can read it. The unit's folder is private
    require_range(radio, probed)
    os.execvp(command[0], command)


def main(radio: str, *command: str) -> None:
    try:
        if command:
            launch(json.loads(radio), command)
        else:
            examine(json.loads(radio))
    except (OSError, subprocess.SubprocessError) as error:
        sys.exit(f"The radio's check failed: {error}")


if __name__ == "__main__":
    main(*sys.argv[1:])
