"""One end of a WiFi link. It starts as root, and reads its settings from its folder."""

from __future__ import annotations

import contextlib
import os
import resource
import select
import signal
import time
from collections.abc import Callable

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
    graph.start()
    try:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        print(f"transceiver running on {interface.name} at {phy.frequency / 1e6:g} MHz", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            _forward(tap, graph.port.send)
    finally:
        graph.stop()
        graph.wait()


def _forward(tap: Tap, send: Callable[[bytes], None]) -> None:
    Traffic(0, 0).save()
    while True:
        began, before = time.monotonic(), tap.received_bytes
        while (left := began + _REPORT_SECONDS - time.monotonic()) > 0:
            if select.select([tap], [], [], left)[0] and (body := tap.take()):
                send(body)
        total = tap.received_bytes
        Traffic(total, round((total - before) / (time.monotonic() - began))).save()


if __name__ == "__main__":
    main()
