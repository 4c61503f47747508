"""The results of an ended slice go after `keep_results`, or at once when they are deleted."""

import pytest

from sledge import HostError, InputError, MockLab, load_testbed
from sledge.control import NoResultsError, ResultsInUseError
from tests.rigs.cli import sledge, write_testbed
from tests.rigs.labs import asking, node

DAY = 86_400


@pytest.fixture
def mock(tmp_path):
    with MockLab(tmp_path / "mock", clock=lambda: 1_800_000_000 + mock.days * DAY) as mock:
        mock.days = 0
        yield mock


@pytest.fixture
def lab(tmp_path):
    def load(keep="14d", **slices):
        keys = {"nodes": {"a": node(1)}, "slices": slices, "keep_results": keep}
        return load_testbed(write_testbed(tmp_path / "lab.yaml", **keys))

    return load


@pytest.fixture
def kept(control, mock):
    """Apply a testbed on a given day, and return the folders of results that are left."""

    def apply(day, testbed):
        mock.days = day
        control.apply(testbed)
        return sorted(each.name for each in mock.folder.glob("a/*/results/*"))

    return apply


def job(cores=1, **keys):
    return asking("container", cores, image="lab/job:1", storage="10 MB", **keys)


def fill(mock):
    mock.fill("a", megabytes=1)


def test_results_go_after_their_time_counted_from_the_apply_that_finds_them_unused(kept, lab, mock):
    kept(0, lab(old=job(), stays=job()))
    fill(mock)
    both = ["old@default", "stays@default"]
    assert kept(100, lab(stays=job())) == both
    assert kept(113.9, lab(stays=job())) == both
    assert kept(114, lab(stays=job())) == ["stays@default"]
    assert kept(200, lab()) == ["stays@default"]
    assert kept(214, lab()) == []
    assert not [*mock.folder.glob("a/*")]


@pytest.mark.parametrize("cores", [1, 100], ids=["runs", "waits"])
def test_a_slice_that_comes_back_stops_the_count(kept, lab, mock, cores):
    kept(0, lab(job=job()))
    fill(mock)
    kept(1, lab())
    assert kept(10, lab(job=job(cores))) == kept(50, lab(job=job(cores))) == ["job@default"]
    assert kept(51, lab()) == kept(64, lab()) == ["job@default"]
    assert kept(65, lab()) == []


def test_another_tenant_of_the_name_does_not_keep_them(kept, lab, mock):
    kept(0, lab(job=job(tenant="alpha")))
    fill(mock)
    kept(1, lab(job=job(tenant="beta")))
    assert kept(15, lab(job=job(tenant="beta"))) == ["job@beta"]


def test_without_the_key_results_stay_for_ever(kept, lab, mock):
    kept(0, lab(job=job()))
    fill(mock)
    kept(1, lab())
    assert kept(2, lab(keep=None)) == kept(1000, lab(keep=None)) == ["job@default"]
    assert kept(1001, lab()) == ["job@default"]


@pytest.mark.parametrize("typed", [14, "0d", "-1d"])
def test_keep_results_needs_a_unit_and_a_length(lab, typed):
    with pytest.raises(InputError, match="keep_results"):
        lab(keep=typed)


def test_results_are_deleted_only_once_their_slice_has_ended(kept, lab, mock, control):
    def delete(testbed, tenant=None):
        return control.delete_results(testbed, "job", tenant=tenant)

    kept(0, testbed := lab(job=job(tenant="alpha"), other=job()))
    fill(mock)
    with pytest.raises(ResultsInUseError, match="job still runs on a"):
        delete(testbed)
    kept(1, testbed := lab(other=job()))
    with pytest.raises(NoResultsError):
        delete(testbed, "beta")
    mock.hang_docker("server1.example")
    with pytest.raises(HostError, match="Docker hangs"):
        delete(testbed)
    mock.mend()
    assert kept(1, testbed) == ["job@alpha", "other@default"]
    assert delete(testbed, "alpha") == ["a"]
    assert kept(1, testbed) == ["other@default"]


@pytest.mark.slow
def test_the_command_deletes_results_or_copies_them_but_not_both(kept, lab, mock, tmp_path):
    kept(0, lab(job=job()))
    fill(mock)
    kept(1, testbed := lab())
    command = "results", testbed.path, "job", "--dry-run", "--mock-state", mock.folder, "--delete"
    assert "either --out" in sledge(*command, "--out", tmp_path / "out", expect=2).err
    assert kept(1, testbed) == ["job@default"]
    assert sledge(*command, "--json").json["deleted"] == ["a"]
    assert kept(1, testbed) == []
