// The part of the request form that says when: from now for a duration, or booked from a start to an end.

import { soonest } from "./calendar.js";
import { byId } from "./dom.js";
import { HOUR, clockChange, localText, period, until, zone } from "./times.js";

const ENDS = ["start", "end"];

export class WhenFields {
  /** The moments that were filled in, as numbers or as the API's text. A field keeps no seconds and no offset. */
  #exact = {};
  /** The name and end of the slice that is being changed, until its duration is edited. */
  #loaded = {};

  constructor(onChange) {
    for (const id of ["now", "ahead", ...ENDS]) byId(id).addEventListener("change", onChange);
    byId("duration").addEventListener("input", () => { this.#loaded = {}; });
  }

  show({ max_advance, max_duration }) {
    byId("when").hidden = !max_advance;
    if (!max_advance) byId("now").checked = true;
    const booking = byId("ahead").checked;
    if (booking && !Object.keys(this.#exact).length) this.book({ start: soonest(), end: soonest() + HOUR });
    byId("span").hidden = byId("span").disabled = !booking;
    byId("length").hidden = booking;
    byId("duration").placeholder = max_duration ? period(max_duration) : "no end";
    byId("duration-hint").textContent = max_duration ? `up to ${period(max_duration)}` : "as in 2h";
    byId("start-hint").textContent = `in ${zone()}, up to ${period(max_advance)} ahead`;
    byId("end-hint").textContent = `in ${zone()}${max_duration ? `, up to ${period(max_duration)} later` : ""}`;
    for (const id of ENDS) byId(id).setCustomValidity(byId(id).value && !this.#isAsFilled(id) ? clockChange(byId(id).value) : "");
  }

  book(span) {
    byId("ahead").checked = true;
    this.#exact = span;
    for (const id of ENDS) byId(id).value = span[id] ? localText(span[id]) : "";
  }

  load({ name, starts_at, expires_at }) {
    if (starts_at) return this.book({ start: starts_at, end: expires_at });
    byId("now").checked = true;
    this.#loaded = { name, end: expires_at };
    byId("duration").value = expires_at ? until(expires_at) : "";
  }

  /** The booking's start and end in milliseconds, or nothing for a request that begins now. */
  get span() {
    if (!byId("ahead").checked) return undefined;
    return Object.fromEntries(ENDS.map((id) => [id, Number(new Date(this.#moment(id)))]));
  }

  get keys() {
    if (this.span) return Object.fromEntries(ENDS.map((id) => [id, this.#moment(id)]));
    const duration = byId("duration").value.trim() || undefined;
    // The time left is shown rounded, so a slice whose duration is not edited keeps its exact end.
    return duration && byId("name").value === this.#loaded.name ? { end: this.#loaded.end } : { duration };
  }

  /** The API's own text goes back unchanged, since a Date would drop its microseconds. */
  #moment(id) {
    const time = this.#isAsFilled(id) ? this.#exact[id] : new Date(byId(id).value);
    return typeof time === "string" ? time : new Date(time).toJSON() ?? undefined;
  }

  #isAsFilled(id) {
    return Boolean(this.#exact[id]) && byId(id).value === localText(this.#exact[id]);
  }
}
