// A week of hours, with what is free of one service in one cluster. Picking hours prepares a booking.

import { byId, draw, el } from "./dom.js";
import { lackedGrant } from "./keys.js";
import { Schedule } from "./schedule.js";
import { clustersWith, given, offered } from "./testbed.js";
import { MINUTE, moment, period, span, zone } from "./times.js";
import { atMost, byCluster, roundedDown, scaled } from "./words.js";

const DAYS = 7;
const HOURS = 24;
const MOVES = { ArrowUp: -1, ArrowDown: 1, ArrowLeft: -HOURS, ArrowRight: HOURS };
const NOTICE = 5 * MINUTE;

const range = (length) => [...Array(length).keys()];

/** The earliest start to offer: a round time that leaves a few minutes to fill in the form. */
export const soonest = () => Math.ceil(Date.now() / NOTICE + 0.5) * NOTICE;

export class Calendar {
  #view;
  #schedule = new Schedule(() => this.#draw());
  #week = 0;
  /** The hour of the week that has the keyboard's focus. */
  #cursor = new Date(soonest()).getHours();
  #picked;

  constructor(onBook) {
    for (const id of ["calendar-service", "calendar-cluster"]) byId(id).addEventListener("change", () => this.show(this.#view));
    byId("earlier-week").addEventListener("click", () => this.#turn(-1));
    byId("later-week").addEventListener("click", () => this.#turn(1));
    byId("hours").addEventListener("keydown", (event) => this.#press(event));
    byId("book").addEventListener("click", () => onBook({ ...this.#choice, ...this.#span }));
  }

  show(view) {
    this.#view = view;
    const services = view.me.operator ? given(view) : offered(view).filter((name) => !lackedGrant(view.me.services[name].keys));
    byId("calendar-section").hidden = !((view.me.max_advance || view.me.operator) && services.length);
    if (byId("calendar-section").hidden) return;
    fill("calendar-service", services);
    fill("calendar-cluster", clustersWith(this.#choice.service, view.nodes).map(({ name }) => name));
    this.#schedule.want(this.#hour(0), this.#hour(DAYS * HOURS), view);
    this.#draw();
  }

  get #choice() {
    return { service: byId("calendar-service").value, cluster: byId("calendar-cluster").value };
  }

  get #span() {
    return { start: Math.max(this.#picked.start, soonest()), end: this.#picked.end };
  }

  get #latestStart() {
    return Date.now() + this.#view.me.max_advance * 1000;
  }

  /** When an hour of the week begins. One that a clock change skips begins when the next does. */
  #hour(index) {
    const today = new Date();
    return Number(new Date(today.getFullYear(), today.getMonth(), today.getDate() + this.#week * DAYS, index));
  }

  #free(start, end) {
    const { service, cluster } = this.#choice;
    return Math.max(start, soonest()) < end ? this.#schedule.free(cluster, service, Math.max(start, soonest()), end) : undefined;
  }

  #turn(weeks) {
    this.#week += weeks;
    this.#picked = undefined;
    this.show(this.#view);
  }

  #press(event) {
    if (event.key === "Enter" || event.key === " ") event.target.click();
    else if (event.key in MOVES) this.#moveTo(this.#cursor + MOVES[event.key]);
    else return;
    event.preventDefault();
  }

  #moveTo(index) {
    if (index < 0 || index >= DAYS * HOURS) return;
    this.#cursor = index;
    this.#draw();
    byId(`hour-${index}`).focus();
  }

  /** The first pick is one hour, and a later hour extends it. Any other pick begins afresh. */
  #pick(index) {
    const [start, end] = [this.#hour(index), this.#hour(index + 1)];
    if (this.#free(start, end) !== undefined) {
      const extend = this.#picked?.open && start >= this.#picked.end;
      this.#picked = { start: extend ? this.#picked.start : start, end, open: !extend };
    }
    this.#moveTo(index);
  }

  #draw() {
    const { me, units } = this.#view;
    const { service, cluster } = this.#choice;
    const held = this.#schedule.entries.filter(({ demand }) => demand[cluster]);
    const hours = range(DAYS * HOURS).map((index) => {
      const [start, end] = [this.#hour(index), this.#hour(index + 1)];
      const mine = held.some((each) => each.tenant === me.tenant && each.start < end && start < each.end);
      return { index, start, end, free: this.#free(start, end), mine, beyond: me.max_advance > 0 && start > this.#latestStart };
    });
    const most = Math.max(0, ...hours.map(({ free }) => free ?? 0));

    byId("week").textContent = new Intl.DateTimeFormat([], { day: "numeric", month: "short" }).formatRange(hours[0].start, hours.at(-1).start);
    byId("earlier-week").disabled = this.#week === 0;
    byId("later-week").disabled = !me.operator && hours.at(-1).end > this.#latestStart;
    byId("calendar-key").textContent = this.#schedule.error ? `The calendar could not be loaded: ${this.#schedule.error}`
      : hours.at(-1).free === undefined ? "Working out what is free…"
      : `The largest booking that fits in each hour, in ${scaled(most, units[service])[0]}. A blue edge marks yours. Times are in ${zone()}.`;
    const hadFocus = byId("hours").contains(document.activeElement);
    draw("hours", [hours, service], () => this.#table(hours, most, units[service]));
    for (const { index, start, end } of hours) {
      byId(`hour-${index}`).tabIndex = index === this.#cursor ? 0 : -1;
      byId(`hour-${index}`).ariaSelected = String(this.#picked?.start < end && start < this.#picked.end && start < end);
    }
    if (hadFocus) byId(`hour-${this.#cursor}`).focus({ preventScroll: true });
    this.#showPicked();
    const windows = this.#schedule.maintenance.filter((each) => each.cluster === cluster);
    byId("held-title").textContent = `What is held in ${cluster} this week (${windows.length + held.length})`;
    draw("held", [windows, held, cluster], () => [...windows.map(windowRow), ...held.map((each) => heldRow(each, units))]);
  }

  #table(hours, most, unit) {
    const day = (index, part) => el("span", {}, new Date(hours[index * HOURS + 12].start).toLocaleDateString([], part));
    const cell = ({ index, start, free, mine, beyond }) => {
      const level = free === undefined ? "unknown" : free === 0 ? "none bad" : free < most ? "some wait" : "all good";
      const said = [moment(start, { weekday: "long" }), free !== undefined && `${atMost(free, unit)} free`, mine && "you hold some"];
      const shown = free / scaled(most, unit)[1];
      return el("td", {
        id: `hour-${index}`,
        class: [level, mine && "mine", beyond && "beyond"].filter(Boolean).join(" "),
        "aria-label": said.filter(Boolean).join(", "),
        "aria-disabled": String(free === undefined),
        click: () => this.#pick(index),
      }, free !== undefined && String(roundedDown(shown, shown < 10 ? 2 : shown < 100 ? 1 : 0)));
    };
    return [
      el("thead", {}, el("tr", {}, el("td"),
        range(DAYS).map((index) => el("th", { scope: "col" }, day(index, { weekday: "short" }), day(index, { day: "numeric" }))))),
      el("tbody", {}, range(HOURS).map((hour) => el("tr", {},
        el("th", { scope: "row" }, `${String(hour).padStart(2, "0")}:00`),
        range(DAYS).map((index) => cell(hours[index * HOURS + hour]))))),
    ];
  }

  #showPicked() {
    const { me, units } = this.#view;
    const { service, cluster } = this.#choice;
    const free = this.#picked && this.#free(this.#picked.start, this.#picked.end);
    const mayBook = me.max_advance && service in me.services;
    let [text, bookable] = [mayBook ? "To book, pick the first hour and then the last." : "You may not book ahead.", false];
    if (mayBook && free !== undefined) {
      const { start, end } = this.#span;
      const obstacle =
        start > this.#latestStart ? `you may book up to ${period(me.max_advance)} ahead`
        : end - start > me.max_duration * 1000 ? `you may book up to ${period(me.max_duration)} at a time`
        : !free && `nothing is free in ${cluster} for all of that time`;
      [text, bookable] = [`${span(start, end)}: ${obstacle || `${atMost(free, units[service])} free in ${cluster}`}.`, !obstacle];
    }
    draw("picked-text", text, () => text);
    byId("book").hidden = !bookable;
  }
}

/** Give a list new choices, and keep the chosen one if it is still among them. */
function fill(id, names) {
  const chosen = byId(id).value;
  draw(id, names, () => names.map((value) => el("option", { value, selected: value === chosen }, value)));
}

const windowRow = ({ node, from, to }) => el("li", {}, `Maintenance of ${node} `, el("span", { class: "muted" }, span(from, to)));

function heldRow({ name, tenant, service, demand, start, end }, units) {
  const last = Number.isFinite(end) && end;
  const when = start > Date.now() ? span(start, last) : last ? `until ${moment(last)}` : "with no end";
  return el("li", {},
    name && el("strong", {}, `${name} `),
    `${service}, ${byCluster(demand, units[service])} `,
    el("span", { class: "muted" }, [when, tenant].filter(Boolean).join(" · ")));
}
