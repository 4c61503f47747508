// What is booked and what is free over a range of time. It loads apart from the rest of the page, so it holds nothing up.

import * as api from "./api.js";

const FRESH_MS = 10_000;

export class Schedule {
  /** What holds room in the range, as `GET /calendar` lists it, with times in milliseconds. */
  entries = [];
  /** The nodes' windows of maintenance, as far as the range has loaded. */
  maintenance = [];
  error;
  /** Consecutive periods, each with its end and its free amounts. */
  #free = [];
  #range;
  #lastEvent;
  #loadedAt = 0;
  #loading;
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
  }

  /** Load the range, unless that was done lately and none of the tenant's slices has had an event since. */
  want(from, to, { events }) {
    const [range, lastEvent] = [`${from} ${to}`, events.at(-1)?.id];
    const same = range === this.#range && lastEvent === this.#lastEvent;
    if (same && (this.#loading || Date.now() - this.#loadedAt < FRESH_MS)) return;
    if (range !== this.#range) [this.entries, this.#free, this.error] = [[], [], undefined];
    [this.#range, this.#lastEvent] = [range, lastEvent];
    this.#load(from, to);
  }

  /** The largest request that fits throughout, or undefined unless all of that time is known. */
  free(cluster, service, from, to) {
    if (!(to <= this.#free.at(-1)?.to)) return undefined;
    const periods = this.#free.filter((period, index) => from < period.to && !(this.#free[index - 1]?.to >= to));
    return Math.min(...periods.map(({ clusters }) => clusters[cluster]?.[service] ?? 0));
  }

  /** A crowded range comes in several answers. Each is shown at once, unless more than that is on show already. */
  async #load(from, to) {
    const attempt = (this.#loading = Symbol());
    let [entries, free, next] = [[], [], from];
    try {
      while (next < to) {
        const query = new URLSearchParams({ from: new Date(next).toISOString(), to: new Date(to).toISOString() });
        const answer = await api.get(`calendar?${query}`);
        if (attempt !== this.#loading) return;
        entries = [...entries, ...answer.entries.map(withTimes).filter(({ start }) => next === from || start >= next)];
        free = [...free, ...answer.free.map(({ to, clusters }) => ({ to: Date.parse(to), clusters }))];
        const later = answer.maintenance.filter((each) => next === from || Date.parse(each.from) >= next);
        this.maintenance = [...(next === from ? [] : this.maintenance), ...later];
        next = Date.parse(answer.to);
        if (next >= (this.#free.at(-1)?.to ?? 0)) [this.entries, this.#free, this.error] = [entries, free, undefined];
        if (next < to) this.#onChange();
      }
    } catch (failure) {
      if (attempt !== this.#loading) return;
      [this.entries, this.#free, this.error] = [[], [], failure.message];
    }
    [this.#loading, this.#loadedAt] = [undefined, Date.now()];
    this.#onChange();
  }
}

const withTimes = (entry) => ({
  ...entry,
  start: entry.start ? Date.parse(entry.start) : -Infinity,
  end: entry.end ? Date.parse(entry.end) : Infinity,
});
