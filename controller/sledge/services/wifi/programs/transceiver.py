"""One end of a WiFi link. It starts as root, and reads its settings from its folder."""

from __future__ import annotations

import contextlib
import os
import resource
import signal
import threading
import time

from .login import drop_root
from .records import Interface, Phy, Traffic, Usrp
from .stack import extend_path
from .tap import Tap

_REPORT_SECONDS = 1.0


def main() -> None:
    interface, phy = Interface.load(), Phy.load()
    usrp = Usrp.load() if os.path.exists(Usrp.FILE) else None
    tap = Tap(interface)
    with contextlib.suppress(ValueError):  # a container's root may not raise it
        resource.setrlimit(resource.RLIMIT_RTPRIO, (99, 99))
    drop_root()

    extend_path(phy.folder)
    from .flowgraph import Flowgraph

    graph = Flowgraph(tap, interface, phy, usrp)
    threading.Thread(target=_report, args=(tap,), daemon=True).start()
    graph.start()
    try:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        print(f"transceiver running on {interface.name} at {phy.frequency / 1e6:g} MHz", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            for body in tap.outgoing():
                graph.port.send(body)
    finally:
        graph.stop()
        graph.wait()


def _report(tap: Tap) -> None:
    """Keep writing the traffic report. It has its own thread, so that it delays no packet."""
    total, then = 0, time.monotonic() - _REPORT_SECONDS
    while True:
        before, total, now = total, tap.received_bytes, time.monotonic()
        Traffic(total, round((total - before) / (now - then))).save()
        tap.read_device_mac()
        then = now
        time.sleep(_REPORT_SECONDS)


if __name__ == "__main__":
    main()
