"""How long after its time a resize event is in force, on 12 SSH hosts that are being sampled.

python -m benchmarks.replay_lateness
"""

import os
import statistics
import sys

import yaml

from benchmarks.rig import twelve_hosts
from sledge.replay import load_scenario, replay

FIRST, EVERY, ROUNDS = 20, 3, 14
TARGET_SECONDS = 1


def main() -> int:
    with twelve_hosts(applied=False) as rig:
        slices = yaml.safe_load(rig.file.read_text())["slices"]
        events = [{"at": 0, "submit": slices}]
        for number in range(1, ROUNDS + 1):
            cores = (0.09, 0.1, 0.11)[number % 3]  # never what either of the last two set
            names = list(slices) if number % 2 else ["tc1"]
            resized = {
                name: slices[name] | {"demand": dict.fromkeys(slices[name]["demand"], cores)}
                for name in names
            }
            events.append({"at": FIRST + EVERY * (number - 1), "submit": resized})
        file = rig.file.with_name("scenario.yaml")
        heading = {"version": 1, "testbed": rig.file.name, "duration": FIRST + EVERY * ROUNDS}
        file.write_text(yaml.safe_dump(heading | {"events": events}))
        run = replay(load_scenario(file), file.with_name("run"), report=False)

    resizes = run.timeline[1:]
    assert all(change["action"] == "update" for entry in resizes for change in entry.changes)
    for count in (1, len(slices)):
        late = [entry.late for entry in resizes if len(entry.changes) == count]
        assert len(late) == ROUNDS / 2
        print(
            f"resizing {count:2} of {len(slices)} hosts: in force after "
            f"{statistics.median(late):.2f} s (median), {max(late):.2f} s (worst)"
        )
    print(f"load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    return int(max(entry.late for entry in resizes) > TARGET_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
