"""Labels in a report can be read against the bars that they stand on."""

import re

from sledge import MockLab
from sledge.replay import load_scenario, replay
from sledge.replay.report import canvas, plots
from tests.replay.scenarios import job, submit, write_lab, write_scenario


def test_a_label_is_white_on_a_dark_bar_and_black_on_a_light_one(tmp_path, monkeypatch):
    write_lab(tmp_path)
    scenario = load_scenario(write_scenario(tmp_path, [submit(0, tc1=job(2))]))
    with MockLab() as mock:
        run = replay(scenario, tmp_path / "run", mock)

    def is_white_on(colour):
        monkeypatch.setattr(plots, "_COLOURS", [colour])
        with canvas.styled():
            [style] = re.findall(r"<text([^>]*)>[^<]*2 cores", plots.admissions(run, 10))
        return "fill: #ffffff" in style

    assert is_white_on("#332288")
    assert not is_white_on("#88CCEE")
