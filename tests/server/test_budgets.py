"""A tenant gets no more than its budget in any period, and loses nothing that it was promised."""

import random
from datetime import datetime

import pytest

from sledge import InputError
from sledge.server.tenancy.budgets import Allowance, OverBudgetError, Span
from tests.server.rig import LAB, cores

HOUR = 3600
DAY = 24 * HOUR


def limited(hours, **keys):
    budget = {"period": "1d", "transcode": hours}
    return {"alpha": {"budget": budget, "max_advance": "14d", "non_preemptible": True, **keys}}


@pytest.fixture
def lab(stepped):
    return stepped.start(tenants=limited(8))


def ends_after(lab, name):
    return pytest.approx((lab.slices()[name].expires_at.timestamp() - lab.began) / HOUR, abs=0.02)


def test_a_day_cannot_be_booked_as_twelve_short_rentals(lab):
    for number in range(4):
        lab.put(f"b{number}", cores(1, start=lab.at((1 + 2 * number) * HOUR), duration="2h"))

    with pytest.raises(OverBudgetError, match="8 core-hours of transcode in any 1d") as refused:
        lab.put("more", cores(1, start=lab.at(9 * HOUR), duration="2h"))

    offered = datetime.fromisoformat(refused.value.extra["earliest_start"]).timestamp() - lab.began
    assert offered / HOUR == pytest.approx(25, abs=0.2)
    assert lab.put("more", cores(1, start=lab.at(offered), duration="2h")).state == "booked"
    assert lab.put("others", cores(1, duration="20h"), "beta").state == "running"


def test_what_was_had_counts_and_what_was_given_back_does_not(lab):
    lab.put("first", cores(4, duration="2h"))
    lab.step_to(HOUR)
    lab.delete("first")
    lab.start()

    with pytest.raises(OverBudgetError, match="There is enough for it from"):
        lab.put("second", cores(5, duration="1h"))
    with pytest.raises(OverBudgetError, match="never be enough"):
        lab.put("second", cores(5, duration="2h"))
    assert lab.put("second", cores(4, duration="59m")).state == "running"


def test_a_rental_with_no_end_is_warned_and_stopped_even_without_the_server(lab):
    answer = lab.put("endless", cores(2))
    assert "when your budget runs out" in answer.warnings[0]
    assert ends_after(lab, "endless") == 4

    lab.put("booked", cores(2, start=lab.at(10 * HOUR), duration="1h"))
    assert ends_after(lab, "endless") == 3
    assert lab.story("endless").count("budget") == 2

    lab.stop()
    lab.now = lab.began + 3 * HOUR + 60
    assert not lab.programs("endless")
    lab.start()
    with pytest.raises(OverBudgetError):
        lab.put("endless", cores(2))
    lab.step_to(10 * HOUR)
    assert lab.state("booked") == "running"


def test_rentals_with_no_end_share_the_budget_and_are_not_charged_for_waiting(lab):
    lab.put("hog", cores(5, value=9, duration="2h"), "beta")
    assert lab.put("waits", cores(2)).state == "rejected"
    lab.step_to(2 * HOUR + 10)
    assert (lab.state("waits"), ends_after(lab, "waits")) == ("running", 6)

    lab.put("second", cores(2))
    assert (ends_after(lab, "waits"), ends_after(lab, "second")) == (4, 4)
    lab.delete("second")
    assert ends_after(lab, "waits") == 6
    assert lab.put("tiny", cores(0.25), "beta").expires_at is None


def test_a_lower_budget_breaks_no_promise(lab):
    lab.put("booked", cores(2, start=lab.at(HOUR), duration="2h"))
    lab.put("pinned", cores(1, preemptible=False))
    assert ends_after(lab, "pinned") == 4

    lab.edit(tenants=limited(1))
    lab.put("booked", cores(1, value=5))
    lab.step_to(2 * HOUR)

    assert (lab.state("booked"), lab.state("pinned")) == ("running", "running")
    assert ends_after(lab, "pinned") == 4


def test_a_tenant_gains_no_hours_by_leaving_the_file(lab):
    lab.edit(tenants={"*": {"budget": {"period": "1h", "transcode": 100}}})
    lab.start()
    with pytest.raises(OverBudgetError, match="8 core-hours of transcode in any 1d"):
        lab.put("long", cores(1, duration="9h"))


def test_the_api_answers_403_with_a_time_and_shows_what_is_left(server):
    lab = server.start(LAB | {"tenants": limited(8)})
    lab.alpha.put("first", cores(4, duration="2h"))

    assert lab.alpha.put("second", cores(1, duration="1h"), 403)["earliest_start"]
    budget = lab.alpha.get("me")["budgets"]["transcode"]
    assert (budget["hours"], budget["period"], budget["unit"]) == (8, DAY, "core-hours")
    assert 7 < budget["left"] <= 8


@pytest.mark.parametrize(
    "budget",
    [{"transcode": 8}, {"period": 7}, {"period": "1d", "lte": -1}, {"period": "1d", "x": 1}],
)
def test_a_budget_with_a_mistake_is_refused(stepped, budget):
    with pytest.raises(InputError, match=r"tenants\.alpha\.budget"):
        stepped.start(tenants={"alpha": {"budget": budget}})


@pytest.mark.parametrize("seed", range(60))
def test_allowances_agree_with_counting_minute_by_minute(seed):
    rng = random.Random(seed)
    period, most = rng.randint(5, 30), rng.randint(10, 60)

    def span():
        start = rng.randint(0, 60)
        return Span(start, start + rng.randint(1, 20), rng.randint(1, 3))

    taken, new = [span() for _ in range(rng.randint(0, 6))], span()

    def fits(start, end):
        def total(first):
            spans = [*taken, Span(start, end, new.amount)]
            return sum(a * max(0, min(e, first + period) - max(s, first)) for s, e, a in spans)

        return all(total(first) <= most for first in range(start - period, end + 1))

    def in_seconds(each):
        return Span(60 * each.start, 60 * each.end, each.amount)

    allowance, length = (
        Allowance(60 * most, 60 * period, map(in_seconds, taken)),
        new.end - new.start,
    )
    assert allowance.holds(in_seconds(new)) == fits(new.start, new.end)
    first = next((60 * t for t in range(new.start, 150) if fits(t, t + length)), None)
    assert allowance.earliest_start(in_seconds(new)) == first
    last = min(allowance.latest_end(60 * new.start, new.amount) / 60, 200)
    assert last == new.start or fits(new.start, int(last))
    assert last == 200 or not fits(new.start, int(last) + 1)
