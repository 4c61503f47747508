"""What each end of a WiFi link must have: its host checks, and its variables for the playbook."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sledge.hosts import Command, Need
from sledge.services.host_programs import python, source
from sledge.services.requirements import ROOT, TUN, program
from sledge.services.wifi.settings import Video, WifiSlice, radios_on, settings_on
from sledge.services.wifi.units import usrp_use
from sledge.testbed import Testbed

_PACKAGES = {"ip": "iproute2", "tc": "iproute2", "ping": "iputils-ping"}
_SHAPE_LOOPBACK = (
    "tc qdisc add dev lo root handle 1: htb && tc filter add dev lo parent 1: u32 match u32 0 0"
)
_SHAPING = Need(
    "traffic shaping",
    Command(("unshare", "--net", "sh", "-c", _SHAPE_LOOPBACK), root=True),
    "The kernel needs network namespaces, and the modules sch_htb and cls_u32.",
    essential=False,
)


_IS_GNURADIO_3_10 = """
from gnuradio import gr
if (gr.major_version(), gr.api_version()) != ("3", "10"):
    raise SystemExit(f"found GNU Radio {gr.version()}, and 3.10 is needed")
"""
_HAS_VOLK_PROFILE = """
for folder in "$VOLK_CONFIGPATH/volk" ~/.volk "${XDG_CONFIG_HOME:-$HOME/.config}/volk" /etc/volk; do
    [ -s "$folder/volk_config" ] && exit 0
done
exit 1
"""


def needs(testbed: Testbed, machine: str) -> Iterator[Need]:
    if not (radios := radios_on(testbed, machine)):
        return
    yield from (ROOT, TUN, _SHAPING)
    for name, package in _PACKAGES.items():
        yield program(name, f"Install the package {package}.")
    yield from _gnuradio_needs(testbed, machine, radios[0].virtual)
    settings = settings_on(testbed, machine)
    for radio in radios:
        if radio.usrp:
            yield from usrp_use(radio, settings, settings.channels).needs()
    if machine in testbed.nodes:
        slices = testbed.slices_of(WifiSlice).values()
        encodes = any(asked.video and not asked.source for asked in slices)
        for need in _encoding_needs(settings.video):
            yield replace(need, essential=encodes)
        yield replace(_for_video("nginx"), essential=encodes or any(s.source for s in slices))


def _for_video(name: str) -> Need:
    return program(name, f"Install the package {name}, for slices that stream video.")


def _encoding_needs(video: Video) -> Iterator[Need]:
    yield _for_video("ffmpeg")
    if video.source and video.source.startswith("/"):
        remedy = (
            f"Put a video that this login can read at {video.source}, or set wifi.video.source."
        )
        yield Need("video source", Command(("test", "-r", video.source)), remedy)


def _gnuradio_needs(testbed: Testbed, machine: str, virtual: bool) -> Iterator[Need]:
    settings = settings_on(testbed, machine)

    def importing(*modules: str) -> Command:
        arguments = ("-c", source(__package__, "stack"), settings.phy_folder or "", *modules)
        return Command(python(settings.interpreter, *arguments), settings.environment)

    yield Need(
        "GNU Radio",
        importing("gnuradio.zeromq" if virtual else "gnuradio.uhd"),
        "Install the package gnuradio (3.10), or set wifi.interpreter to the Python that has it.",
    )
    yield Need(
        "GNU Radio 3.10",
        Command(python(settings.interpreter, "-c", _IS_GNURADIO_3_10), settings.environment),
        "Set wifi.interpreter to a Python with GNU Radio 3.10, which Debian 12 and Ubuntu 22.04 "
        "package. Each branch of gr-ieee802-11 works with one series only.",
        essential=False,
    )
    if not virtual:
        yield Need(
            "VOLK profile",
            Command(("sh", "-c", _HAS_VOLK_PROFILE), settings.environment),
            "Run `volk_profile` once as this user, while the host is idle. It picks the fastest "
            "SIMD code, without which the receiver may not keep up.",
            essential=False,
            advisory=True,
        )
    yield Need(
        "gr-ieee802-11 and gr-foo",
        importing("ieee802_11", "foo"),
        "Install their maint-3.10 branches. If they are under a prefix of their own, set "
        "PYTHONPATH and LD_LIBRARY_PATH in wifi.environment.",
    )
    yield Need(
        "wifi_phy_hier",
        importing("wifi_phy_hier"),
        "Run `grcc -u examples/wifi_phy_hier.grc` in gr-ieee802-11 as this user, or set "
        "wifi.phy_folder to the folder that has wifi_phy_hier.py.",
    )


def versions(testbed: Testbed, machine: str) -> Mapping[str, Command]:
    settings = settings_on(testbed, machine)
    argv = python(settings.interpreter, "-c", "from gnuradio import gr; print(gr.version())")
    return {"GNU Radio": Command(argv, settings.environment)}


def inventory(testbed: Testbed, machines: Sequence[str]) -> Mapping[str, Any]:
    return {"sledge_stations": [_station(testbed, machine) for machine in machines]}


def _station(testbed: Testbed, machine: str) -> dict[str, Any]:
    settings = settings_on(testbed, machine)
    return {
        "interpreter": settings.interpreter,
        "environment": dict(settings.environment),
        "phy_folder": settings.phy_folder or "",
        "access_point": machine in testbed.nodes,
    }
