"""`lte.options`: settings that pass through to enb.conf, named as on srsenb's command line."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from sledge.errors import suggest
from sledge.testbed import quantities
from sledge.testbed.fields import Text, matching

DL_FREQUENCY = "rf.dl_freq"
UL_FREQUENCY = "rf.ul_freq"
UL_EARFCN = "rf.ul_earfcn"
TIME_ADVANCE = "rf.time_adv_nsamples"
IDLE_TIMER = "expert.rrc_inactivity_timer"
ANTENNA_PORTS = "enb.nof_ports"

_SECTIONS = (
    "cfr", "channel", "embms", "enb", "expert", "gui", "log", "pcap", "rf", "scheduler", "slicing",
)  # fmt: skip
_HAS_OWN_KEY = {
    "enb.mcc": "lte.mcc",
    "enb.mnc": "lte.mnc",
    "enb.n_prb": "lte.prb",
    "rf.device_args": "lte.device_args",
    "rf.device_name": "the radio's model",
    "rf.dl_earfcn": "lte.earfcn",
    "rf.rx_gain": "lte.rx_gain",
    "rf.tx_gain": "lte.tx_gain",
}
_RESERVED = {
    r"enb\.(enb_id|mme_addr|(s1c|gtp)_\w+)": "connects the eNB to its EPC",
    r"enb_files\..*": "writes the eNB's other files",
    r"log\.(filename|rf_level|file_max_size)": "reads the eNB's log to check its health",
    r"expert\.metrics_period_secs": "reads the eNB's metrics",
}


def _flatten(options: Any) -> Any:
    """Turn `{rf: {dl_freq: 980e6}}`, the shape of enb.conf, into `{rf.dl_freq: "980e6"}`."""
    if not isinstance(options, dict):
        return options
    flat: dict[str, Any] = {}
    for name, value in options.items():
        if isinstance(value, dict):
            flat |= {f"{name}.{key}": each for key, each in _flatten(value).items()}
        elif value is not None:
            flat[name] = value
    return flat


def _check_name(name: str) -> str:
    if not re.fullmatch(r"\w+(\.\w+)+", name, re.ASCII):
        raise ValueError(f"should be a section and a key of enb.conf, such as {DL_FREQUENCY}")
    if name in _HAS_OWN_KEY:
        raise ValueError(f"is set by sledge-ctl. Use {_HAS_OWN_KEY[name]}")
    for pattern, reason in _RESERVED.items():
        if re.fullmatch(pattern, name):
            raise ValueError(f"is set by sledge-ctl, which {reason}")
    if (section := name.partition(".")[0]) not in _SECTIONS:
        raise ValueError(f'enb.conf has no section "{section}".{suggest(section, _SECTIONS)}')
    return name


def _check_values(options: Mapping[str, str]) -> Mapping[str, str]:
    """Check the values that sledge-ctl reads too, and those that srsenb would misread silently."""
    checked = dict(options)
    for name in sorted(options.keys() & {DL_FREQUENCY, UL_FREQUENCY}):
        try:
            hertz = quantities.HERTZ.parse(options[name])
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if not 10e6 <= hertz <= 6e9:
            raise ValueError(f"{name} should be from 10 MHz to 6 GHz, the most that a USRP covers")
        if not quantities.lacks_unit(options[name]) or "_" in options[name]:
            checked[name] = f"{hertz:.0f}"
    if not re.fullmatch(r"auto|colosseum|-?[0-9]+", options.get(TIME_ADVANCE, "auto")):
        raise ValueError(f"{TIME_ADVANCE} should be auto, colosseum or a whole number of samples")
    if options.get(ANTENNA_PORTS, "1") not in ("1", "2"):
        raise ValueError(f"{ANTENNA_PORTS} should be 1 or 2")
    return checked


EnbOptions = Annotated[
    Mapping[
        Annotated[str, AfterValidator(_check_name)],
        Annotated[Text, matching(r"[^#]+", "a value without #, which starts a comment")],
    ],
    BeforeValidator(_flatten),
    AfterValidator(_check_values),
]
