"""How to tell that a cache has started and still works."""

from collections.abc import Iterator

from sledge.hosts import Finding, Health, Observed, Sign, Symptom
from sledge.services.cache.programs.report import REPORT_FILE, Report

_STALE_SECONDS = 60

# Only the warden starts a line like this. nginx's own lines can quote what a client sent.
_STOPPED = "^nginx stopped: .*"
HEALTH = Health(
    signs=(Sign("start worker process"),),
    symptoms=(
        Symptom(
            f"{_STOPPED}Address already in use",
            "Another program on this host has its port. Change cache.first_port.",
        ),
        Symptom(
            f"{_STOPPED}Cannot assign requested address",
            "This host does not have that address. Correct cache.listen.",
        ),
        Symptom(
            f"{_STOPPED}host not found in upstream",
            "This host cannot resolve the origin's name. Correct the origin, or the host's DNS.",
        ),
    ),
)


def findings_of(observed: Observed) -> Iterator[Finding]:
    if any(tail.age > _STALE_SECONDS for tail in observed.tails.values()):
        yield Finding("It has stopped reporting, and may outgrow its grant.", fatal=True)
    elif (report := latest_report(observed)) and report.origin_fails:
        yield Finding("Its last request to the origin failed. `logs` tells why.")


def latest_report(observed: Observed) -> Report | None:
    tail = observed.tails.get(REPORT_FILE)
    try:
        return Report.decode(tail.text) if tail and tail.age <= _STALE_SECONDS else None
    except (TypeError, ValueError):  # one damaged file must not cost every slice its metrics
        return None
