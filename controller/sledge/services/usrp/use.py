"""How UHD finds a USRP, and the checks of a radio and its host before a program may drive it."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from sledge.hosts import Command, Need, Process, Symptom
from sledge.services.host_programs import python, source
from sledge.services.requirements import program
from sledge.services.usrp.programs.check_radio import LOCK_SECONDS, PROBE_SECONDS, RELEASE_SECONDS
from sledge.services.usrp.symptoms import DOWNLOAD_IMAGES, radio_symptoms
from sledge.testbed import Radio

_CHECK = "programs/check_radio.py"
# A program that shows no libuhd, such as a wrapper script, passes.
_SAME_UHD = r"""
tools=$(uhd_usrp_probe --version | grep -oE '^[0-9]+\.[0-9]+') || exit 1
linked=$("$@" 2>&1 | sed -n 's/.*libuhd\.so\.\([0-9]*\.[0-9]*\).*/\1/p' | head -n 1)
[ "${linked:-$tools}" = "$tools" ] || { echo "it has UHD $linked, and the tools $tools"; exit 1; }
"""
_HAS_B200_IMAGES = """
folder=$(uhd_config_info --images-dir | sed -n 's/^Images directory: //p')
[ -f "$folder/usrp_b200_fw.hex" ] || { echo "UHD finds no usrp_b200_fw.hex"; exit 1; }
"""


def selector(radio: Radio) -> dict[str, str]:
    """The arguments with which UHD opens this USRP and no other."""
    assert radio.usrp
    arguments = {"type": radio.usrp.uhd_type}
    if radio.address != radio.serial:
        arguments["addr"] = radio.address
    if radio.serial:
        arguments["serial"] = radio.serial
    return arguments


def device_args(radio: Radio) -> str:
    return ",".join(f"{key}={value}" for key, value in selector(radio).items())


class Carrier(NamedTuple):
    """A signal that a radio sends or receives. Its centre and width are in Hz."""

    name: str
    """What a message calls it, such as "the downlink of EARFCN 3400"."""
    side: Literal["TX", "RX"]
    centre: float
    width: float

    @property
    def edges(self) -> tuple[float, float]:
        """Its lowest and highest frequency, in MHz."""
        return round(self.centre - self.width / 2) / 1e6, round(self.centre + self.width / 2) / 1e6


@dataclass(frozen=True, kw_only=True)
class UsrpUse:
    """How one service's program uses one USRP. It gives the checks for `doctor` and for a start."""

    service: str
    radio: Radio
    carriers: Sequence[Carrier]
    python: str
    """The host's interpreter, which runs the check."""
    environment: Mapping[str, str] = field(default_factory=dict)
    """The program's variables, from the key `environment` of its service's section."""
    root: bool = False
    """Whether the program is root when it opens the radio."""
    libraries: tuple[str, ...] = ()
    """A command that prints the paths of the program's libraries, among them UHD's."""
    arguments: str | None = None
    """More arguments for UHD, after those that select the radio."""
    ports: int = 1

    def checked(self, process: Process) -> Process:
        """The process, made to start only if the radio's probed range holds every carrier.

        The probe runs at each start, once the process holds the radio's claim.
        """
        health, radio = process.health, self.radio
        absent = Symptom("No devices found", f"Is the {radio.description} powered and free?")
        return replace(
            process,
            launcher=python(self.python, _CHECK, self._described()),
            files={**process.files, _CHECK: source(__package__, "check_radio")},
            health=replace(
                health,
                symptoms=(*radio_symptoms(radio, device_args(radio)), absent, *health.symptoms),
                timeout=health.timeout + RELEASE_SECONDS + PROBE_SECONDS,
            ),
        )

    def needs(self) -> Iterator[Need]:
        """What the host must have. Only `doctor` opens the radio, since a spare one may be off."""
        radio, usrp = self.radio, self.radio.usrp
        assert usrp
        path = f"put its bin folder first in the PATH of {self.service}.environment"
        yield Need(
            "UHD",
            self._command("uhd_usrp_probe", "--version"),
            f"Install the package uhd-host. For a UHD of your own, {path}.",
        )
        yield program("ss", "Install the package iproute2.")
        if self.libraries:
            yield Need(
                f"one UHD for {self.service} and its tools",
                self._command("sh", "-c", _SAME_UHD, "sh", *self.libraries),
                f"A radio may accept only one of them. Find the program's UHD, and {path}.",
                essential=False,
            )
        if usrp.usb:
            yield Need(
                "UHD's images",
                self._command("sh", "-c", _HAS_B200_IMAGES),
                f"Run `{DOWNLOAD_IMAGES}`, or set UHD_IMAGES_DIR in {self.service}.environment.",
                essential=False,
            )
        yield self._radio_need()
        for limit, size in usrp.socket_buffers.items():
            yield Need(
                f"socket buffers for an {radio.model.upper()} ({limit})",
                Command(("sh", "-c", f'[ "$(sysctl -n net.core.{limit})" -ge {size} ]')),
                f"Run `sysctl -w net.core.{limit}={size}`, and keep it in /etc/sysctl.d.",
                essential=False,
            )

    def _radio_need(self) -> Need:
        radio = self.radio
        argv = python(self.python, "-c", source(__package__, "check_radio"), self._described())
        connected = (
            "is on a USB 3 port, and that uhd-host's udev rules let this login open it"
            if radio.usrp and radio.usrp.usb
            else "is powered, cabled and on this host's subnet"
        )
        role = f" for {self.service}" if self.service in radio.roles[1:] else ""
        return Need(
            f"radio {radio.address}{role}",
            replace(self._command(*argv), timeout=PROBE_SECONDS + 2 * LOCK_SECONDS),
            f"Check that the {radio.model.upper()} {connected}.",
            essential=False,
            unless_claimed=radio.claims[0],
            symptoms=radio_symptoms(radio, device_args(radio)),
        )

    def _command(self, *argv: str) -> Command:
        return Command(argv, self.environment, self.root)

    def _described(self) -> str:
        """The radio and its carriers, as check_radio.py takes them."""
        radio = self.radio
        return json.dumps(
            {
                "arguments": ",".join(filter(None, [device_args(radio), self.arguments])),
                "address": selector(radio).get("addr"),
                "serial": radio.serial,
                "usb": bool(radio.usrp and radio.usrp.usb),
                "clock": radio.clock,
                "ports": self.ports,
                "carriers": [(each.name, each.side, *each.edges) for each in self.carriers],
            }
        )
