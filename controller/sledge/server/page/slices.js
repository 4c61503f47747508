// The list of slices, and what has happened to them.

import { draw, el } from "./dom.js";
import { allocation, moment, timeLeft, tone } from "./words.js";

const OWN_KEYS = new Set([
  "name", "service", "tenant", "state", "admitted", "allocation", "reason", "detail", "evicted",
  "source", "request", "expires_at", "simulated", "findings",
]);

const badge = (state) => el("span", { class: `badge ${tone(state)}` }, state);
const empty = (text) => el("li", { class: "empty muted" }, text);

export function showSlices(slices, me, actions) {
  const requestsFirst = Object.values(slices).sort((a, b) => a.source.localeCompare(b.source));
  const left = requestsFirst.map((slice) => slice.expires_at && timeLeft(slice.expires_at));
  draw("slices", [slices, me, left], () =>
    requestsFirst.length ? requestsFirst.map((slice) => sliceRow(slice, me, actions)) : empty("No slices yet."));
}

function sliceRow(slice, me, { change, end }) {
  const facts = [
    me.operator && slice.tenant,
    slice.service,
    `value ${slice.request.value ?? 1}`,
    slice.request.preemptible === false && "not preemptible",
    slice.expires_at && `until ${moment(slice.expires_at)}`,
    slice.expires_at && timeLeft(slice.expires_at),
    slice.source === "file" && "set by the operator",
  ];
  const remarks = Object.entries(slice).filter(([key]) => !OWN_KEYS.has(key));
  const button = (label, click) =>
    el("button", { type: "button", class: "quiet", "aria-label": `${label} ${slice.name}`, click }, label);
  return el("li", { "data-slice": slice.name },
    el("div", { class: "line" },
      el("strong", {}, slice.name),
      badge(slice.state),
      el("span", { class: "muted facts" }, facts.filter(Boolean).join(" · ")),
      slice.source === "api" && el("span", { class: "end" },
        slice.tenant === me.tenant && button("Change", () => change(slice)),
        button("End", () => end(slice)))),
    (slice.admitted || remarks.length > 0) && el("div", { class: "line" },
      allocation(slice, me).map((text) => el("span", { class: "chip" }, text)),
      remarks.map(([key, value]) => el("span", { class: "muted" }, `${key} ${value}`))),
    (slice.findings ?? []).map((text) => el("p", { class: "reason" }, text)),
    slice.reason && el("p", { class: "reason" }, slice.detail ?? slice.reason));
}

export function showActivity(events, me) {
  draw("activity", events, () =>
    events.length ? events.toReversed().map((event) => eventRow(event, me)) : empty("Nothing has happened yet."));
}

function eventRow({ at, event, why, slice }, me) {
  const story = [allocation(slice, me).join(", "), why].filter(Boolean).join(" · ");
  return el("li", {},
    el("div", { class: "line" },
      el("strong", {}, slice.name),
      badge(event),
      el("time", { class: "muted end", datetime: at }, moment(at))),
    story && el("p", { class: "muted" }, story));
}
