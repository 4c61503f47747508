// The list of slices, and what has happened to them.

import { draw, el, quietButton } from "./dom.js";
import { plotButton, plotOf } from "./plot.js";
import { moment, span, until } from "./times.js";
import { allocation, tone } from "./words.js";

const OWN_KEYS = new Set([
  "name", "service", "tenant", "state", "admitted", "allocation", "reason", "detail", "evicted",
  "source", "request", "starts_at", "expires_at", "preempted_at", "priority", "simulated", "findings",
  "group", "degraded", "maintenance_at", "images", "job", "exit_code",
]);
const WAITING = ["rejected", "evicted"];

const badge = (state) => el("span", { class: `badge ${tone(state)}` }, state);
const runs = ({ admitted, state }) => admitted && !["done", "crashed", "booked"].includes(state);
const empty = (text) => el("li", { class: "empty muted" }, text);
const plain = (value) => (typeof value === "object" ? JSON.stringify(value) : value);

export function showSlices({ slices, me, with_results, units }, actions) {
  const requestsFirst = Object.values(slices).sort((a, b) => a.source.localeCompare(b.source));
  const countdowns = requestsFirst.map((slice) => [timing(slice), preemption(slice)]);
  // A priority means something only beside a different one.
  const ranked = new Set(requestsFirst.map(({ priority }) => priority ?? 0)).size > 1;
  draw("slices", [slices, me, countdowns], () =>
    requestsFirst.length ? requestsFirst.map((slice) => sliceRow(slice, { me, units, ranked, with_results }, actions)) : empty("No slices yet."));
}

/** The countdown to a slice's start or end, and the times themselves. */
function timing({ starts_at, expires_at, state }) {
  const [toStart, left] = [starts_at, expires_at].map((time) => time && until(time));
  if (toStart) return [state === "booked" && `starts in ${toStart}`, span(starts_at, expires_at)];
  return expires_at && [left && `${left} left`, `until ${moment(expires_at)}`];
}

function preemption({ preempted_at: time }) {
  return time && `A booking takes its room ${until(time) ? `in ${until(time)}, ` : ""}at ${moment(time)}.`;
}

function sliceRow(slice, { me, units, ranked, with_results }, actions) {
  const facts = [
    me.operator && slice.tenant,
    slice.service,
    `value ${slice.request.value ?? 1}`,
    ranked && slice.priority && `priority ${slice.priority}`,
    slice.request.preemptible === false && "not preemptible",
    slice.request.group && `group ${slice.request.group}`,
    slice.request.beside && `beside ${slice.request.beside}`,
    slice.request.within && `within ${slice.request.within}`,
    slice.source === "file" && "set by the operator",
  ];
  const remarks = Object.entries(slice).filter(([key]) => !OWN_KEYS.has(key));
  const asked = Object.entries(slice.request.demand ?? {}).map(([cluster, text]) =>
    `${typeof text === "number" ? `${text} ${units[slice.service] ?? ""}` : text} in ${cluster}`);
  const [countdown, times] = timing(slice) || [];
  return el("li", { "data-slice": slice.name },
    el("div", { class: "line" },
      el("strong", {}, slice.name),
      badge(slice.degraded ? "degraded" : slice.state),
      el("span", { class: "muted facts" }, facts.filter(Boolean).join(" · "))),
    el("div", { class: "actions" }, buttons(slice, { me, with_results }, actions)),
    el("div", { class: "line" },
      slice.admitted ? allocation(slice, units).map((text) => el("span", { class: "chip" }, text))
        : asked.map((text) => el("span", { class: "chip asked" }, text)),
      countdown && el("span", { class: "countdown" }, countdown),
      times && el("span", { class: "muted" }, times),
      remarks.map(([key, value]) => el("span", { class: "muted" }, `${key} ${plain(value)}`))),
    runs(slice) && plotOf(slice.name),
    slice.preempted_at && el("p", { class: "note wait" }, preemption(slice)),
    slice.maintenance_at && el("p", { class: "note wait" }, `Its node goes into maintenance at ${moment(slice.maintenance_at)}. It then moves, or waits.`),
    slice.state === "booked" && Object.entries(slice.images ?? {}).map(([node, { summary, digest }]) =>
      el("p", { class: "reason" }, `${node}: ${summary}${digest ? ` (${digest.slice(0, 19)})` : ""}`)),
    (slice.findings ?? []).map((text) => el("p", { class: "reason" }, text)),
    slice.reason && el("p", { class: "reason" }, slice.detail ?? slice.reason));
}

function buttons(slice, { me, with_results }, { explain, logs, results, change, end, endGroup }) {
  const button = (text, action, label = text) => quietButton(text, () => action(slice), `${label} ${slice.name}`);
  const rented = slice.source === "api";
  const hasRun = slice.admitted || slice.evicted || ["done", "failed"].includes(slice.state);
  return [
    WAITING.includes(slice.state) && !slice.starts_at && button("Explain", explain),
    runs(slice) && plotButton(slice.name),
    hasRun && button("Logs", logs, "Logs of"),
    hasRun && with_results.includes(slice.service) && button("Results", results, "Results of"),
    rented && slice.tenant === me.tenant && slice.service in me.services && button("Change", change),
    rented && button("End", end),
    rented && slice.request.group && button("End group", endGroup, "End the group of"),
  ];
}

export function showActivity({ events, units }) {
  draw("activity", events, () =>
    events.length ? events.toReversed().map((event) => eventRow(event, units)) : empty("Nothing has happened yet."));
}

function eventRow({ at, event, why, by, slice }, units) {
  const who = by && ["by", by.role === "operator" && "the operator", by.name, by.label && `(${by.label})`].filter(Boolean).join(" ");
  const story = [allocation(slice, units).join(", "), why, who].filter(Boolean).join(" · ");
  return el("li", {},
    el("div", { class: "line" },
      el("strong", {}, slice.name),
      badge(event),
      el("time", { class: "muted end", datetime: at }, moment(at, { second: "2-digit" }))),
    story && el("p", { class: "muted" }, story));
}
