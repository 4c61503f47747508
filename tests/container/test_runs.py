"""Jobs that fail, and the records of runs, on the mock."""

import pytest

from sledge import InputError, Policy
from sledge.control import NoResultsError, ResultsInUseError
from sledge.hosts.helper import runs
from tests.container.rig import HOST, Timed, actions, job, results
from tests.rigs.cli import sledge
from tests.rigs.labs import asking, node, tasks


@pytest.fixture
def mock(tmp_path):
    with Timed(tmp_path / "mock") as mock:
        yield mock


def story(control, testbed):
    return [(run.state, run.exit_code, run.tries) for run in control.runs(testbed, "ml")]


def test_a_job_crashes_after_its_retries_and_hands_on_its_cpu(control, mock, lab):
    testbed = lab(ml=job(5, once=True, retries=2, value=2), next=job(5))
    for attempt in range(3):
        assert [*actions(control.apply(testbed))] == ["container-ml"]
        mock.crash("a", output=f"try {attempt}", code=3)
    plan = control.apply(testbed)
    assert actions(plan) == {"container-next": "start"}
    shown = plan.slices["ml"].to_dict()
    assert (shown["crashed"], shown["exit_code"], "done" in shown) == (True, 3, False)

    mock.reboot(HOST)
    assert actions(control.apply(testbed)) == {"container-next": "restart"}
    status = control.status(testbed)
    assert (status.states["ml"], status.healthy) == ("crashed", True)
    assert story(control, testbed) == [("crashed", 3, 3)]

    control.destroy(testbed)
    assert story(control, testbed) == [("crashed", 3, 3)]
    [log] = control.logs(lab(), "ml").values()
    assert log.endswith("try 2")


@pytest.mark.parametrize(
    "edit", [{"retries": 1}, {"memory": "1 GB"}, {"storage": "1 GB"}, {"command": "mended"}, None]
)
def test_a_crashed_job_runs_again_once_something_may_help(control, mock, lab, edit):
    asked = job(once=True, retries=0)
    control.apply(lab(ml=asked))
    mock.crash("a")
    assert not control.apply(lab(ml=asked | {"demand": {"d1": 2}, "memory": "99 MB"})).changes

    policy = Policy(restart=frozenset(() if edit else {"ml"}))
    control.apply(testbed := lab(ml=asked | (edit or {})), policy)
    assert story(control, testbed) == [("crashed", 1, 1), ("running", None, 1)]
    assert not control.apply(testbed).changes


def test_a_transcoder_can_fail_for_good_too(control, mock, lab):
    film = asking("transcode", 1, once=True, retries=0)
    with pytest.raises(InputError, match="retries: is for a job that keeps a result"):
        lab(ml=film)
    control.apply(testbed := lab(ml=film | {"output": "mp4"}))
    mock.crash("a")
    assert control.apply(testbed).slices["ml"].crashed


def test_a_reboot_or_an_eviction_uses_no_retry(control, mock, lab):
    asked = job(5, once=True, retries=0)
    control.apply(testbed := lab(ml=asked))
    mock.reboot(HOST)
    assert actions(control.apply(testbed)) == {"container-ml": "restart"}
    control.apply(lab(ml=asked, other=job(5, value=9)))
    assert story(control, testbed) == [("stopped", 255, 2)]
    control.apply(testbed)
    mock.seconds += 60
    assert story(control, testbed) == [("done", 0, 3)]


def test_a_job_with_no_retries_is_warned_of_and_never_given_up(control, mock, lab, caplog):
    testbed = lab(ml=job(once=True), web=job(retries=1))
    assert [each.split(": ")[1:3] for each in caplog.messages] == [
        ["slices.ml", "has no retries, so if it fails it is run again for ever. Set retries"],
        ["slices.web.retries", "is only for jobs. Without once"],
    ]
    for _ in range(5):
        assert len(control.apply(testbed).changes) == 2
        mock.crash("a")


@pytest.mark.parametrize("resume", [None, False])
def test_a_files_job_finds_its_earlier_results_unless_it_declines(control, mock, lab, resume):
    control.apply(lab(ml=job(once=True, resume=resume)))
    mock.fill("a", megabytes=1)
    control.apply(testbed := lab(ml=job(once=True, resume=resume, command="again")))
    first, _ = control.runs(testbed)
    folder = "ml@default" if resume is None else f"ml@default~{first.id}"
    assert [each for each in results(mock) if "filler" in each] == [f"{folder}/filler"]
    assert (first.results_bytes is None) == (resume is None)


def submit_twice(control, mock, lab, **top):
    for number in (1, 2):
        testbed = lab(top=top, ml=job(once=True, retries=0, resume=False, command=str(number)))
        control.apply(testbed)
        mock.fill("a", megabytes=number)
        mock.crash("a", output=f"run {number}", code=number)
    return testbed


def test_each_run_is_read_and_deleted_by_itself(control, mock, lab, tmp_path):
    testbed = submit_twice(control, mock, lab)
    for number, run in enumerate(found := control.runs(testbed), 1):
        [log] = control.logs(testbed, "ml", 1, run=run.id).values()
        control.results(testbed, "ml", tmp_path / run.id, run=run.id)
        size = (tmp_path / run.id / "a/filler").stat().st_size
        assert (log, size, run.exit_code) == (f"run {number}", number * 10**6, number)

    control.delete_results(testbed, "ml", run=found[1].id)
    control.destroy(testbed)
    assert [run.id for run in control.runs(testbed)] == [found[0].id]
    for unknown in (found[1].id, "../x"):
        with pytest.raises(NoResultsError, match="`runs` lists them"):
            control.delete_results(testbed, "ml", run=unknown)
    assert control.delete_results(testbed, "ml") == ["a"]
    control.destroy(testbed)
    assert list(mock.folder.glob("a/*")) == []


def test_an_earlier_run_can_be_deleted_while_a_later_one_goes_on(control, mock, lab):
    submit_twice(control, mock, lab)
    control.apply(testbed := lab(ml=job(once=True, resume=False)))
    first, second, third = control.runs(testbed)
    for running in (None, third.id):
        with pytest.raises(ResultsInUseError):
            control.delete_results(testbed, "ml", run=running)
    control.delete_results(testbed, "ml", run=first.id)
    assert control.runs(testbed) == [second, third]


def test_earlier_runs_take_storage_until_keep_results_lets_them_go(control, mock, lab):
    testbed = submit_twice(
        control, mock, lab, keep_results="1h", nodes={"a": node(1, storage="1 GB")}
    )
    assert 3 < control.apply(testbed).nodes["a"].budgets["storage"].used < 3.1
    mock.seconds += 3600
    control.apply(testbed)
    assert story(control, testbed) == [("crashed", 2, 1)]
    control.apply(testbed := lab(top={"keep_results": "1h"}))
    mock.seconds += 3600
    control.apply(testbed)
    assert list(mock.folder.glob("a/*")) == []


def test_a_damaged_record_loses_no_results_and_stops_nothing(control, mock, lab):
    testbed = submit_twice(control, mock, lab)
    first = control.runs(testbed)[0].id
    for file in mock.folder.glob("a/*/runs/*/*.json"):
        file.write_text("{")
    assert control.status(testbed).states == {"ml": "crashed"}
    control.destroy(testbed)
    sizes = {run.id: run.results_bytes // 10**6 for run in control.runs(testbed)}
    assert sizes == {first: 1, runs.UNRECORDED: 2}


def test_a_tenants_oldest_logs_and_records_make_way(control, mock, lab, monkeypatch):
    monkeypatch.setattr(runs, "_MOST_RECORDS", 3)
    monkeypatch.setattr(runs, "_MOST_LOG_BYTES", 2500)
    for number in range(5):
        control.apply(lab(ml=job(once=True, retries=0, command=str(number))))
        mock.crash("a", output="x" * 1000, code=number + 1)
    control.destroy(testbed := lab())
    assert [run.exit_code for run in control.runs(testbed)] == [3, 4, 5]
    assert len(list(mock.folder.glob("a/*/runs/*/*.log"))) == 2


def test_sigterm_comes_before_the_deadline_and_only_a_renewal_restarts_it(control, mock, lab):
    def ending(minute):
        return lab(
            ml=job(0.01, once=True, retries=0, stop_timeout="10s", end=f"2027-01-15T08:0{minute}Z")
        )

    control.apply(ending(1))
    mock.seconds += 49
    assert len(tasks(mock)) == 1
    mock.seconds += 2
    assert (control.apply(ending(1)).changes, tasks(mock)) == ([], [])
    assert control.status(ending(1)).healthy

    for _ in range(2):
        control.apply(ending(2))
    assert story(control, ending(2)) == [("running", None, 2)]
    mock.seconds += 70
    assert story(control, ending(2)) == [("stopped", 255, 2)]


def test_the_command_line_lists_runs_and_names_a_crash(control, mock, lab):
    testbed = submit_twice(control, mock, lab)
    place = (testbed.path, "--dry-run", "--mock-state", mock.folder)
    first, second = sledge("runs", *place, "--json").json["runs"]
    assert sledge("runs", *place, "ml").out.split("\n")[2].split()[:7] == [
        *(second["id"], "ml", "default", "a", "crashed", "2", "1")
    ]
    assert "run 1" in sledge("logs", *place, "ml", "--run", first["id"]).out
    assert "exit code 2. It has no retries left" in " ".join(sledge("status", *place).out.split())
