"""How to tell that a cache has started and still works."""

from collections.abc import Iterator

from sledge.hosts import Finding, Health, Observed, Sign, Symptom
from sledge.services.cache.programs.stats import STATS_FILE, CacheStats

_PATIENCE_SECONDS = 30
"""How long nginx may leave a probe unanswered, or the proxy its statistics unwritten."""

# Anchored, because nginx's own lines can quote what a client sent. Only our program starts one so.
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
    stats = latest_stats(observed)
    if any(tail.age > _PATIENCE_SECONDS for tail in observed.tails.values()):
        yield Finding("It has stopped reporting, and may outgrow its grant.", fatal=True)
    elif stats and stats.silent_seconds > _PATIENCE_SECONDS:
        yield Finding(f"nginx has not answered for {stats.silent_seconds:.0f} s.", fatal=True)
    elif stats and stats.origin_fails:
        yield Finding("Its last request to the origin failed. `logs` tells why.")


def latest_stats(observed: Observed) -> CacheStats | None:
    tail = observed.tails.get(STATS_FILE)
    try:
        return CacheStats.decode(tail.text) if tail and tail.age <= _PATIENCE_SECONDS else None
    except (TypeError, ValueError):  # one damaged file must not cost every slice its metrics
        return None
