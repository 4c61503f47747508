// A chart for each service of what was granted and used on each of the last days.

import * as api from "./api.js";
import { byId, draw, el } from "./dom.js";
import { period } from "./times.js";
import { amount } from "./words.js";

const DAYS = 14;
const FRESH_MS = 60_000;

let [report, loadedAt, lastEvent] = [undefined, 0, undefined];

export async function showUsage({ me, events }) {
  if (events.at(-1)?.id !== lastEvent || Date.now() - loadedAt > FRESH_MS) {
    [lastEvent, loadedAt] = [events.at(-1)?.id, Date.now()];
    const from = new Date();
    from.setDate(from.getDate() - DAYS + 1);
    from.setHours(0, 0, 0, 0);
    report = await api.get(`usage?${new URLSearchParams({ from: from.toISOString(), step: "1d" })}`).catch(() => report);
  }
  if (!report) return;
  const services = [...new Set([...Object.values(report.tenants).flatMap(Object.keys), ...Object.keys(me.budgets)])].sort();
  byId("usage-section").hidden = !services.length;
  draw("usage", [report, me.budgets], () => services.map((service) => chart(service, me)));
}

/** A service's figures in a range of time, summed over the tenants that the caller may see. */
function total({ tenants }, service) {
  const uses = Object.values(tenants).map((own) => own[service]).filter(Boolean);
  const sum = (read) => uses.reduce((all, use) => all + (read(use) ?? 0), 0);
  const used = uses.some((use) => "used" in use) ? sum((use) => use.used) : undefined;
  return { granted: sum((use) => use.granted), used, collateral: sum((use) => use.collateral.granted), unit: uses[0]?.unit };
}

function described({ granted, used, collateral }, unit) {
  const parts = [`${amount(granted, unit)} granted`, used !== undefined && `${amount(used)} used`];
  return [...parts, collateral > 0 && `${amount(collateral, "core-hours")} of collateral`].filter(Boolean).join(", ");
}

function chart(service, { budgets, operator }) {
  const [whole, budget] = [total(report, service), budgets[service]];
  const unit = whole.unit ?? budget.unit;
  const days = report.steps.map((step) => ({ ...total(step, service), noon: new Date(Date.parse(step.from) + 43_200_000) }));
  const most = Math.max(...days.map(({ granted }) => granted)) || 1;
  const column = (kind, value) => {
    const element = el("span", { class: kind });
    element.style.height = `${(100 * Math.min(value ?? 0, most)) / most}%`;
    return element;
  };
  const day = (each) => {
    const text = `${each.noon.toLocaleDateString([], { day: "numeric", month: "short" })}: ${described(each, unit)}`;
    return el("li", { title: text, "aria-label": text },
      el("div", {}, column("granted", each.granted), column("used", each.used)),
      el("span", { class: "muted" }, String(each.noon.getDate())));
  };
  const owners = Object.entries(report.tenants).filter(([, own]) => own[service]).sort(([, a], [, b]) => b[service].granted - a[service].granted);
  return el("article", { class: "card", "data-usage": service },
    el("div", { class: "line" }, el("h3", {}, service), el("span", { class: "muted" }, described(whole, unit))),
    budget && el("p", {}, `${amount(budget.left)} of your ${amount(budget.hours, unit)} in any ${period(budget.period)} are left.`),
    el("p", { class: "muted" }, `The highest bar is ${amount(whole.granted && most, unit)}.`),
    el("ol", { class: "days" }, days.map(day)),
    operator && el("div", { class: "line" }, owners.map(([name, own]) => el("span", { class: "chip" }, `${name} `, el("b", {}, amount(own[service].granted))))));
}
