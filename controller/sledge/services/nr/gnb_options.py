"""The key `nr.options`: further settings of the gNB, by their dotted paths in its YAML file."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator

from sledge.testbed.fields import Text

_RESERVED = {
    r"cells|ru_(ofh|dummy)|cell_cfg\.(band|dl_arfcn|channel_bandwidth_MHz|common_scs)"
    r"|ru_sdr\.(freq_offset|clock_ppm)": "could move the carrier. Use nr.band, arfcn and bandwidth",
    r"ru_sdr\.(device_driver|device_args|clock|sync)": "follows from the radio and nr.device_args",
    r"ru_sdr\.[tr]x_gain": "is set by nr.tx_gain and nr.rx_gain",
    r"cell_cfg\.(plmn|tac|slicing)|cu_cp\.amf|cu_up\.ngu|remote_control|metrics"
    r"|log\.(filename|all_level|rrc_level|ngap_level)": "is set by sledge-ctl, to enforce slices",
}


def _check_name(name: str) -> str:
    if not re.fullmatch(r"\w+(\.\w+)+", name, re.ASCII):
        raise ValueError("should be a path in the gNB's settings, such as cell_cfg.pdsch.mcs_table")
    for pattern, cause in _RESERVED.items():
        if re.fullmatch(rf"({pattern})(\..*)?", name):
            raise ValueError(cause)
    return name


GnbOptions = Mapping[Annotated[str, AfterValidator(_check_name)], Text | tuple[Text, ...]]


def nested(options: Mapping[str, Any]) -> dict[str, Any]:
    """Turn dotted paths into nested mappings. A later path replaces what is in its way."""
    settings: dict[str, Any] = {}
    for path, value in options.items():
        *parents, key = path.split(".")
        place = settings
        for parent in parents:
            if not isinstance(place.get(parent), dict):
                place[parent] = {}
            place = place[parent]
        place[key] = list(value) if isinstance(value, tuple) else value
    return settings
