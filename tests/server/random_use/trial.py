"""A seeded run of tenants' calls, the operator's edits and faults, checked after every step."""

import math
import random
from collections import Counter, defaultdict
from dataclasses import replace
from datetime import datetime

from sledge import InputError, Policy
from sledge.server.tenancy.requests import ConflictError
from tests.rigs.labs import asking, assert_safe, tasks
from tests.server.crowded_lab import KEYS, NODES, PRIORITIES
from tests.server.random_use.checks import CHECKS, Step
from tests.server.random_use.ledger import LONGEST_RETRY, UNDECIDED, Asked, Ledger, Moment
from tests.server.stepped import GRACE, OPERATOR, owner

DAY = 86_400
ACTIONS = {
    # Tenants
    "request": 14,
    "book": 18,
    "renew": 5,
    "renew_with_fewer_keys": 2,
    "resize": 4,
    "send_back": 2,
    "withdraw": 5,
    "write_results": 4,
    # Time
    "wait": 10,
    "reach_next_start_or_end": 12,
    # Faults
    "slow_start": 4,
    "failed_start": 4,
    "crash": 2,
    "silence_node": 2,
    "pause_docker": 2,
    "mend": 4,
    "kill": 2,
    "hurry_solver": 1,
    # The operator
    "drain": 4,
    "edit_own_slice": 2,
    "edit_lifetime_of_results": 1,
    "mistype": 1,
}
"""The methods of `Trial` that make a step, with their weights."""
_KINDS = {"small": 5, "large": 3, "job": 3, "transcode": 4, "lte": 2, "wifi": 0.5}


class BreachError(AssertionError):
    """A check has failed."""


class Trial:
    """Drives a `Stepped` server on a `RecordingLab`. The same seed gives the same steps."""

    def __init__(self, lab, seed, checks=CHECKS, without=()):
        self.lab, self.mock, self.rng = lab, lab.mock, random.Random(seed)
        self.checks = [CHECKS[name] for name in checks]
        self.weights = {name: weight for name, weight in ACTIONS.items() if name not in without}
        self.ledger, self.seen, self.trace = Ledger(), Counter(), [f"seed {seed}"]
        self._in_force = self._saved = KEYS
        self._last_event = 0

    @property
    def now(self):
        return round(self.lab.now - self.lab.began)

    def run(self, steps):
        """Take that many steps. An exception gets all the steps up to it as a note."""
        self.lab.start(**KEYS)
        self.moment = self._look()
        try:
            for _ in range(steps):
                [action] = self.rng.choices([*self.weights], [*self.weights.values()])
                getattr(self, action)()
        except Exception as error:
            error.add_note("\n".join(self.trace))
            raise
        finally:
            self.mock.mend()

    # What tenants do

    def request(self, name=None):
        name = name or self._free_name()
        keys = self._keys(name) | ({"preemptible": False} if self.rng.random() < 0.3 else {})
        end = self.now + self.rng.choice([5, 20, 90, 600, 3600, 7 * DAY])
        self._put("request", name, Asked(_tenant(name), keys, None, end))

    def book(self, name=None):
        """Starts fall on whole minutes, so that bookings often begin together."""
        name = name or self._free_name()
        start = (self.now // 60 + self.rng.choice([1, 1, 1, 2, 5, 60, 6 * DAY // 60])) * 60
        length = self.rng.choice([30, 120, 600, 7200, 7 * DAY, 7 * DAY])
        asked = Asked(_tenant(name), self._keys(name), start, start + length)
        answer = self._put("book", name, asked)
        offer = isinstance(answer, ConflictError) and answer.extra.get("earliest_start")
        if offer and not (self.ledger.hurried or self.ledger.silent):
            start = math.ceil(self._seconds(datetime.fromisoformat(offer)))
            answer = self._put("book", name, replace(asked, start=start, end=start + length))
            assert not isinstance(answer, ConflictError), f"the offered start is refused: {answer}"

    def renew(self):
        if name := self._pick(self._live()):
            asked = self._live()[name]
            self._put("renew", name, replace(asked, end=asked.end + self.rng.choice([30, 600])))

    def renew_with_fewer_keys(self):
        """Leave out `start` and `preemptible`, which must not give a promise up."""
        if name := self._pick(self._live().keys() & self.ledger.promised):
            asked = replace(self._live()[name], end=self._live()[name].end + 60)
            keys = {key: each for key, each in asked.keys.items() if key != "preemptible"}
            self._put("renew", name, asked, keys | {"end": self.lab.at(asked.end)})

    def resize(self):
        if name := self._pick(self._live()):
            asked = self._live()[name]
            demand = dict.fromkeys(asked.demand, self._amount(_kind(name)))
            self._put("resize", name, replace(asked, keys=asked.keys | {"demand": demand}))

    def send_back(self):
        """Send a booking as `GET` gives it, which must change nothing."""
        bookings = [name for name, asked in self.ledger.decided().items() if asked.start]
        if name := self._pick(self._live().keys() & bookings):
            self._put("send back", name, self._live()[name], self.moment.statuses[name].request)

    def withdraw(self):
        if name := self._pick(self._live()):
            step = self._begin(f"withdraw {name}", call="withdraw", name=name)
            self.ledger.versions[name] = [None]
            step.answer = self.lab.delete(name, _tenant(name))
            self._end(step)

    def write_results(self):
        roomy = [name for name in self.moment.quotas if _kind(name) in ("large", "job")]
        if name := self._pick(roomy):
            step = self._begin(f"{name} writes 50 MB")
            for unit in self.moment.programs[name]:
                self.mock.fill(*unit, megabytes=50)
            self.lab.step(0)
            self._end(step)

    # Time

    def wait(self, seconds=None):
        seconds = seconds or self.rng.choice([1, 5, 11, GRACE + 1, 60, LONGEST_RETRY + 1])
        step = self._begin(f"wait {seconds} s")
        self.lab.step(seconds)
        self._end(step)

    def reach_next_start_or_end(self):
        times = [time for each in self._live().values() for time in (each.start, each.end) if time]
        ahead = min((time - self.now for time in times if time > self.now), default=math.inf)
        if ahead < 3600 or (ahead < math.inf and self.rng.random() < 0.2):
            self.wait(ahead)

    # Faults

    def slow_start(self):
        def inject(name, unit):
            seconds = self.rng.choice([10, 60, 100])
            self.mock.delay("ready", unit=unit, seconds=seconds)
            self.ledger.slow.add(name)
            return f"the next start of {name} takes {seconds} s"

        self._trouble_a_start(inject)

    def failed_start(self):
        def inject(name, unit):
            step, times = self.rng.choice(["start", "ready"]), self.rng.choice([1, None])
            self.mock.fail(step, unit=unit, times=times)
            self.ledger.failing[name] = math.inf
            return f"{name} fails at `{step}`, {'once' if times else 'always'}"

        self._trouble_a_start(inject)

    def crash(self):
        ledger, moment = self.ledger, self.moment
        running = [name for name in self._live() if moment.state(name) == "running"]
        if name := self._pick(moment.quotas.keys() & running):
            step = self._begin(f"{name} crashes", name=name, crash=True)
            if name in ledger.crashed:
                ledger.failing[name] = max(ledger.failing.get(name, 0), self.now + LONGEST_RETRY)
            ledger.crashed.add(name)
            self.mock.crash(*min(moment.placed(name)))
            self.lab.step()
            self._end(step)

    def silence_node(self):
        self._silence("falls silent", self.mock.disconnect)

    def pause_docker(self):
        self._silence("has its Docker paused", self.mock.hang_docker)

    def mend(self):
        step = self._begin("all faults end")
        self.lab.mend()
        self.ledger.note_losses(replace(self.moment, now=self.now))
        step.ledger = replace(self.ledger, silent={}, drained=self.ledger.lost(self.now))
        self.ledger.mend(self.now)
        step.ledger.failing = self.ledger.failing
        self._end(step)

    def kill(self):
        """Start a new server on the same database, as after `kill -9`."""
        pause = self.rng.choice([0, 0, 20, 200])
        step = self._begin(f"the server is killed, and is back after {pause} s")
        self.lab.stop()
        self.lab.now += pause
        try:
            self.lab.start()
        except InputError:
            if self._saved is self._in_force:
                raise
            self.trace.append("    it refuses the saved file, and is given the last good one")
            self._saved = self._in_force
            self.lab.start(**self._saved)
        self._end(step)

    def hurry_solver(self):
        """Restart the server with next to no time for its searches, or with all it needs again."""
        self.ledger.hurried = not self.ledger.hurried
        self.lab.policy = Policy(time_limit=0 if self.ledger.hurried else None)
        self.trace.append(f"    the time limit will be {self.lab.policy.time_limit}")
        self.kill()

    # What the operator does

    def drain(self):
        """Drain one node, often an idle one, or put the drained one back."""
        if _drained(self._in_force):
            self._edit("no node is drained", nodes=NODES)
        else:
            idle = NODES.keys() - self.moment.busy_nodes()
            node = (self.rng.random() < 0.5 and self._pick(idle)) or self._pick(NODES)
            drained = NODES[node] | {"out_of_service": True}
            self._edit(f"{node} is drained", nodes=NODES | {node: drained})

    def edit_own_slice(self):
        own = self._in_force["slices"].get("own")
        if own and own.get("preemptible", True):
            slices = {"own": own | {"preemptible": False}}
        elif own:
            slices = {}
        else:
            slices = {"own": asking("transcode", self.rng.choice([2, 4]), self._cluster())}
        self._edit(f"the file's slices are {slices}", slices=slices)

    def edit_lifetime_of_results(self):
        """It only gets shorter. A longer one would take room away, as a smaller node does."""
        lifetime = "2m" if "keep_results" in self._in_force else "1h"
        self._edit(f"results are kept for {lifetime}", keep_results=lifetime)

    def mistype(self):
        self._edit("the file has a mistake", slices={"own": asking("transcode", 1, "nowhere")})
        assert self.moment.server.file_error, "the operator is not told of a mistake in the file"

    # Making steps

    def _put(self, call, name, asked, body=None):
        start = {"start": self.lab.at(asked.start)} if asked.start else {}
        body = body or asked.keys | start | {"end": self.lab.at(asked.end)}
        times = f"from {asked.start or 'now'} to {asked.end}"
        step = self._begin(f"{call} {name} {times}: {asked.keys}", call=call, name=name)
        earlier = self.ledger.versions.get(name, [None])
        try:
            step.answer = self.lab.put(name, body, asked.tenant)
        except ConflictError as error:
            step.answer = error
            self.trace.append(f"    refused: {error}")
        else:
            undecided = step.answer.state in UNDECIDED
            self.ledger.versions[name] = [*earlier, asked] if undecided else [asked]
            if earlier == [None]:
                self.ledger.asked_at[name] = self.now
        self._end(step)
        return step.answer

    def _trouble_a_start(self, inject):
        """Inject a fault into the start of a booking, or of a request that is made next."""
        booked = [name for name in self._live() if self.moment.state(name) == "booked"]
        name = (self.rng.random() < 0.4 and self._pick(booked)) or self._free_name()
        if _kind(name) == "wifi":
            return
        what = inject("lte", "enb-*") if _kind(name) == "lte" else inject(name, f"*-{name}")
        self.trace.append(f"    {what}")
        if name not in booked:
            self.rng.choice([self.request, self.book])(name)

    def _silence(self, what, inject):
        if node := self._pick(NODES.keys() - self.ledger.silent.keys()):
            step = self._begin(f"{node} {what}")
            self.ledger.silent[node] = self.now
            inject(NODES[node]["host"])
            self.lab.step()
            self._end(step)
            if self.rng.random() < 0.5:
                self.wait(11)
                self.mend()

    def _edit(self, what, **keys):
        step = self._begin(f"edit: {what}")
        self._saved = self._in_force | keys
        self.ledger.drained |= _drained(self._saved)
        self.lab.edit(**self._saved)
        self._end(step)

    def _begin(self, what, **facts):
        self.trace.append(f"{self.now:7} s  {what}")
        self.seen["steps"] += 1
        return Step(self.ledger, self.moment, seen=self.seen, **facts)

    def _end(self, step):
        step.after = self.moment = self._look()
        step.events = self.lab.requests.events(OPERATOR, self._last_event, 1000)
        self._last_event = max((each.id for each in step.events), default=self._last_event)
        step.starts, self.mock.starts = self.mock.starts, Counter()
        step.excesses, self.mock.excesses = self.mock.excesses, []
        for each in step.events:
            what = f"{each.slice.name}: {each.event} {each.slice.allocation or ''}"
            self.trace.append(f"{'':13}{what} {each.detail or each.why or ''}".rstrip())

        self.ledger.note_losses(replace(step.before, now=self.now))
        self._settle_versions()
        assert_safe(self.mock)
        breaches = [f"{c.__name__}: {breach}" for c in self.checks for breach in c(step)]
        if breaches:
            raise BreachError("\n".join(breaches))
        self._learn()

    def _look(self):
        statuses, programs, quotas = self.lab.slices(), defaultdict(dict), defaultdict(dict)
        for _, unit, task in tasks(self.mock):
            if unit.kind == "container":
                programs[unit.shares[0].slice][unit.id] = task.id
                quotas[unit.shares[0].slice][unit.node] = task.quota / 100_000
        for name, status in statuses.items():
            if status.service in ("lte", "wifi"):
                programs[name] = self.lab.programs(name)
        tenant = self._pick(PRIORITIES)
        own = {name: each.for_tenant() for name, each in statuses.items() if each.tenant == tenant}
        assert _without_pulls(self.lab.requests.slices(owner(tenant))) == _without_pulls(own)
        server, delayed = self.lab.status(), self.mock.delayed
        return Moment(self.now, statuses, dict(programs), dict(quotas), server, delayed)

    def _settle_versions(self):
        """Of an undecided call's versions, keep the one that the server now shows as decided.

        If it shows none of them, the name stays undecided, which `requests_are_kept` reports.
        """
        for name, versions in self.ledger.versions.items():
            status = self.moment.statuses.get(name)
            if status and status.state not in UNDECIDED:
                times = (t and self._seconds(t) for t in (status.starts_at, status.expires_at))
                shown = status.request["demand"], *times
                same = [v for v in versions if v and (v.demand, v.start, v.end) == shown]
                versions[:] = same[-1:] or [*versions, None]

    def _learn(self):
        """Note the promises that the server has made or given up, and forget what has ended."""
        ledger = self.ledger
        for name in ledger.versions.keys() - self.moment.statuses.keys():
            ledger.forget(name)
        for name, asked in ledger.decided().items():
            state = self.moment.state(name)
            if state in ("booked", "running") and asked.is_promise:
                ledger.promised.add(name)
            elif state in ("evicted", "rejected"):
                ledger.promised.discard(name)
            elif state == "done":
                ledger.finished.add(name)
        if not self.moment.server.file_error:
            self._in_force = self._saved
        ledger.drained = _drained(self._in_force) | _drained(self._saved)
        ledger.drained_earlier = _drained(self._in_force)

    # Random choices

    def _pick(self, names):
        return self.rng.choice(sorted(names)) if names else None

    def _free_name(self):
        """A name such as "low-job2". Names are few, so those of ended requests come back."""
        while True:
            [kind] = self.rng.choices([*_KINDS], [*_KINDS.values()])
            name = f"{self._pick(PRIORITIES)}-{kind}{self.rng.randrange(4)}"
            if name not in self.ledger.versions:
                return name

    def _keys(self, name):
        kind = _kind(name)
        service = kind if kind in ("transcode", "lte", "wifi") else "container"
        keys = {"container": {"preset": kind}, "wifi": {"client": "viewer-alpha"}}.get(service, {})
        value = self.rng.choice([0.01, 1, 1, 10, 100])
        cluster = "d2" if kind in ("lte", "wifi") else self._cluster()
        return asking(service, self._amount(kind), cluster, value=value, **keys)

    def _amount(self, kind):
        amounts = {"lte": [6, 24, 42], "wifi": [1], "job": [0.1, 0.25, 2]}
        return self.rng.choice(amounts.get(kind, [0.5, 1, 2, 2, 3, 4, 4.5]))

    def _cluster(self):
        return self.rng.choice(["d1", "d1", "d2"])

    def _live(self):
        """The last version of each request that has not ended."""
        last = {name: versions[-1] for name, versions in self.ledger.versions.items()}
        return {name: asked for name, asked in last.items() if asked and self.now < asked.end}

    def _seconds(self, time):
        return time.timestamp() - self.lab.began


def _tenant(name):
    return name.partition("-")[0]


def _kind(name):
    return name.partition("-")[2][:-1]


def _without_pulls(statuses):
    """A booking's image is pulled in the background, so two looks can see it at two stages."""
    return {name: each.model_dump(exclude={"images"}) for name, each in statuses.items()}


def _drained(keys):
    return {name for name, node in keys["nodes"].items() if node.get("out_of_service")}
