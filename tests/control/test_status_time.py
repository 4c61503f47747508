"""`status` never waits for an unbounded solve."""

from sledge import esp, with_slices
from tests.rigs.labs import asking, lab, node


def test_status_solves_only_for_a_waiting_slice_and_briefly(tmp_path, mock, control, monkeypatch):
    running = {"job": asking("transcode", 4)}
    testbed = lab(tmp_path / "lab.yaml", {"a": node(1)}, running)
    control.apply(testbed)
    limits, solve = [], esp.solve

    def recorded(*arguments, **options):
        limits.append(options["time_limit"])
        return solve(*arguments, **options)

    monkeypatch.setattr(esp, "solve", recorded)
    status = control.status(with_slices(testbed, running | {"late": asking("transcode", 4)}))
    assert "1 core free" in status.slices["late"].reason
    assert limits == [2]

    mock.disconnect("server1.example")
    assert control.status(testbed).states == {"job": "unknown"}
    assert limits == [2]
