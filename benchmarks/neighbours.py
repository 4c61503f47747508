"""The paper's Fig. 1: a real-time job's frame rate beside two greedy ones, with quotas and without.

python -m benchmarks.neighbours [FOLDER to keep both runs in]
"""

import os
import secrets
import sys
import tempfile
from pathlib import Path

import yaml

from sledge.replay import Run, load_scenario, replay
from tests.rigs import docker
from tests.rigs.cli import PROJECT, write_testbed

SCENARIOS = {"with quotas": "neighbours", "without": "neighbours-unlimited"}
FRAMES, CPU = "sledge_slice_frames_total", "sledge_slice_cpu_seconds_total"
SETTLE = 2
TARGET_FRAME_RATE = 24
"""Frames a second that the real-time job must keep, of its input's 25."""


def play(name: str, scratch: Path, out: Path) -> Run:
    """Replay a shipped scenario, with a unique testbed name and the tests' ffmpeg image."""
    file = PROJECT / "scenarios" / f"{name}.yaml"
    keys = yaml.safe_load(load_scenario(file).testbed.path.read_text())
    keys |= {"name": f"bench-{secrets.token_hex(3)}", "transcode": {"image": docker.ffmpeg_image()}}
    return replay(load_scenario(file, write_testbed(scratch / "testbed.yaml", **keys)), out / name)


def mean_rate(run: Run, phase: int, metric: str, name: str) -> float:
    began, ended = run.timeline[phase : phase + 2]
    counter = run.samples({metric}).total(metric, slice=name)
    first, *_, last = (at for at in counter if began.at + began.late + SETTLE <= at < ended.at)
    return (counter[last] - counter[first]) / (last - first)


def main() -> int:
    crowded = {}
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["SLEDGE_STATE_DIR"] = f"{scratch}/state"
        for label, name in SCENARIOS.items():
            run = play(name, Path(scratch), Path(sys.argv[1] if sys.argv[1:] else scratch))
            crowded[label] = mean_rate(run, 1, FRAMES, "live")
            greedy = sum(mean_rate(run, 1, CPU, each) for each in ("greedy1", "greedy2"))
            print(
                f"{label:12} alone: {mean_rate(run, 0, FRAMES, 'live'):4.1f} frames/s on "
                f"{mean_rate(run, 0, CPU, 'live'):.2f} cores   with neighbours: "
                f"{crowded[label]:4.1f} frames/s on {mean_rate(run, 1, CPU, 'live'):.2f} cores, "
                f"and they burn {greedy:.2f}"
            )
    print(f"load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    return int(crowded["with quotas"] < TARGET_FRAME_RATE)


if __name__ == "__main__":
    sys.exit(main())
