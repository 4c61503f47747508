// What is booked and what is free over a range of time. It loads apart from the rest of the page, so it holds nothing up.

import * as api from "./api.js";

const FRESH_MS = 10_000;

export class Schedule {
  /** What holds room in the range, as `GET /calendar` lists it, with times in milliseconds. */
  entries = [];
  error;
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
    if (!(this.#free[0]?.from <= from && to <= this.#free.at(-1).to)) return undefined;
    const periods = this.#free.filter((period) => period.from < to && from < period.to);
    return Math.min(...periods.map(({ clusters }) => clusters[cluster]?.[service] ?? 0));
  }

  /** A crowded range comes in several answers, each of which ends where the next one begins. */
  async #load(from, to) {
    const attempt = (this.#loading = Symbol());
    const [entries, free] = [[], []];
    let error;
    try {
      for (let next = from; next < to && attempt === this.#loading;) {
        const query = new URLSearchParams({ from: new Date(next).toISOString(), to: new Date(to).toISOString() });
        const answer = await api.get(`calendar?${query}`);
        const unseen = answer.entries.map(withTimes).filter(({ start }) => next === from || start >= next);
        entries.push(...unseen);
        free.push(...answer.free.map((period) => ({ ...period, from: Date.parse(period.from), to: Date.parse(period.to) })));
        next = Date.parse(answer.to);
      }
    } catch (failure) {
      error = failure.message;
    }
    if (attempt !== this.#loading) return;
    // The server begins no earlier than its own now, which may be a little ahead of the browser's.
    if (free.length) free[0].from = from;
    [this.entries, this.#free, this.error] = [entries, free, error];
    [this.#loading, this.#loadedAt] = [undefined, Date.now()];
    this.#onChange();
  }
}

const withTimes = (entry) => ({
  ...entry,
  start: entry.start ? Date.parse(entry.start) : -Infinity,
  end: entry.end ? Date.parse(entry.end) : Infinity,
});
