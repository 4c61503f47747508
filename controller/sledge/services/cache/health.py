"""How to tell that a cache has started and still works."""

from collections.abc import Iterator, Sequence

from sledge.hosts import Finding, Health, Observed, Sign, Symptom
from sledge.services.cache.programs.stats import STATS_FILE, CacheStats

_PATIENCE_SECONDS = 30
"""How long nginx may take to answer a probe, and the proxy to write its statistics."""

# Only our proxy starts a line this way. nginx's lines can quote a client's text, hence the anchor.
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


def findings(observed: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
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
