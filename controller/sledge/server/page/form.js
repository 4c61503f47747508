// The request form. Its fields come from the API, so it knows no service by name.

import * as api from "./api.js";
import { byId, draw, el, quietButton, tell } from "./dom.js";
import { GroupFields } from "./group.js";
import { lackedGrant, loadKeys, readKeys, showKeys } from "./keys.js";
import { Schedule } from "./schedule.js";
import { clustersWith, offered } from "./testbed.js";
import { moment, span } from "./times.js";
import { WhenFields } from "./when.js";
import { allocation, amount, atMost, byCluster, tone } from "./words.js";

const inputs = (id) => [...byId(id).querySelectorAll("input")];

export class RequestForm {
  #view;
  #service;
  #when = new WhenFields(() => this.show(this.#view));
  #group = new GroupFields(() => this.show(this.#view));
  #schedule = new Schedule(() => this.#showDemand());
  #busy = false;
  #told;

  constructor(onDecided) {
    byId("name").addEventListener("input", () => this.#label());
    byId("add-member").addEventListener("click", () => this.#addMember());
    byId("request").addEventListener("submit", (event) => {
      event.preventDefault();
      this.#submit().then(onDecided);
    });
  }

  show(view) {
    this.#view = view;
    const { me } = view;
    this.#retractOutdated();
    const services = offered(view);
    byId("request").hidden = !services.length;
    byId("no-services").hidden = services.length > 0;
    if (!services.length) return;
    if (!services.includes(this.#service)) {
      this.#service = services.find((name) => !lackedGrant(me.services[name].keys)) ?? services[0];
    }
    draw("services", services, () => services.map((name) => this.#segment(name)));
    for (const input of inputs("services")) input.checked = input.value === this.#service;
    this.#when.show(me);
    this.#group.show(view);
    const { start, end } = this.#when.span ?? {};
    if (start < end) this.#schedule.want(start, end, view);
    this.#showDemand();
    showKeys(this.#offer.keys);
    byId("value").max = me.max_value;
    byId("value-hint").textContent = `up to ${me.max_value}`;
    byId("pinning").hidden = !me.non_preemptible || Boolean(this.#when.span);
    this.#label();
  }

  focusOn(cluster) {
    inputs("demand").find((input) => input.name === cluster)?.focus();
  }

  /** Prepare a booking of the time that was picked on the calendar. */
  book({ service, cluster, start, end }) {
    this.#when.book({ start, end });
    this.#choose(service);
    // A name left from an earlier request would turn this booking into a change of that slice.
    if (this.#existing) byId("name").value = "";
    for (const input of inputs("demand")) if (input.name !== cluster) input.value = "";
    this.#label();
    byId("request-section").scrollIntoView();
    byId("name").focus();
  }

  load(slice) {
    const { name, service, request } = slice;
    byId("name").value = name;
    this.#when.load(slice);
    this.#group.members.clear();
    this.#group.load(request);
    this.#choose(service);
    for (const input of inputs("demand")) input.value = request.demand[input.name] ?? "";
    loadKeys(this.#offer.keys, request);
    byId("value").value = request.value ?? 1;
    byId("pinned").checked = request.preemptible === false;
    byId("name").focus();
  }

  get #offer() {
    return this.#view.me.services[this.#service];
  }

  get #existing() {
    const [{ slices }, name] = [this.#view, byId("name").value];
    return Object.hasOwn(slices, name) ? slices[name] : undefined;
  }

  #choose(service) {
    this.#service = service;
    tell("outcome", "plain");
    this.show(this.#view);
  }

  /** A view that was loading during the decision may be older than the answer, so wait for one that agrees. */
  #retractOutdated() {
    if (!this.#told) return;
    const holds = this.#view.slices[this.#told.name]?.state === this.#told.state;
    this.#told.confirmed ||= holds;
    if (holds || !this.#told.confirmed) return;
    this.#told = undefined;
    tell("outcome", "plain");
  }

  #segment(name) {
    const radio = el("input", { type: "radio", name: "service", value: name, change: () => this.#choose(name) });
    return el("label", {}, radio, el("span", {}, name));
  }

  #showDemand() {
    const { unit, max_demand } = this.#offer;
    const clusters = clustersWith(this.#service, this.#view.nodes);
    const limit = max_demand === undefined ? "" : `, up to ${amount(max_demand, unit)} in all`;
    byId("demand-hint").textContent = `in ${unit}${limit}`;
    draw("demand", [this.#service, clusters.map(({ name }) => name)], () =>
      clusters.map(({ name, hue }) =>
        el("label", { class: hue },
          el("span", { class: "cluster-name" }, name),
          el("input", { name, placeholder: "0", inputmode: "decimal", autocomplete: "off", "aria-label": `Demand in ${name}` }),
          el("span", { class: "muted" }))));
    for (const input of inputs("demand")) {
      const free = this.#free(input.name);
      input.nextElementSibling.textContent = free === undefined ? "" : `${atMost(free, unit)} free`;
    }
  }

  #free(cluster) {
    if (!this.#when.span) return this.#view.clusters[cluster]?.[this.#service];
    const { start, end } = this.#when.span;
    return start < end ? this.#schedule.free(cluster, this.#service, start, end) : undefined;
  }

  #label() {
    const lacked = lackedGrant(this.#offer.keys);
    const what = this.#group.members.size ? "group" : "slice";
    const action = `${this.#existing ? "Change" : this.#when.span ? "Book" : "Request"} ${what}`;
    byId("name").required = what === "slice";
    byId("submit").disabled = this.#busy || Boolean(lacked);
    byId("submit").textContent = lacked ? `Ask the operator for ${lacked}` : this.#busy ? "Deciding…" : action;
  }

  #keys() {
    const { unit, keys } = this.#offer;
    const withUnit = (text) => (Number.isNaN(Number(text)) ? text : `${text} ${unit}`);
    const demand = inputs("demand").filter((input) => input.value.trim());
    return {
      service: this.#service,
      demand: Object.fromEntries(demand.map((input) => [input.name, withUnit(input.value.trim())])),
      value: Number(byId("value").value),
      // A slice that runs must not lose its place by asking for more.
      if_it_fits: this.#existing?.admitted || undefined,
      ...this.#group.keys,
      ...readKeys(keys),
    };
  }

  /** The keys that all the members of a group have in common. */
  #commonKeys() {
    const preemptible = byId("pinning").hidden || !byId("pinned").checked;
    return { preemptible, group: this.#group.keys.group, ...this.#when.keys };
  }

  #addMember() {
    byId("name").required = true;
    if (!byId("request").reportValidity()) return;
    this.#group.add(byId("name").value, this.#keys());
    for (const input of [byId("name"), ...inputs("demand")]) input.value = "";
    this.#label();
    byId("name").focus();
  }

  /** Ask for the slice in the form, with the members that were added before it. Gives each one's status. */
  async #send(name, keys) {
    const { members } = this.#group;
    if (!members.size) return [await api.request(name, keys)];
    const bodies = [...members].map(([member, own]) => [member, { ...own, ...this.#commonKeys() }]);
    const { slices } = await api.requestGroup(keys.group, Object.fromEntries(name ? [...bodies, [name, keys]] : bodies));
    members.clear();
    return Object.values(slices);
  }

  async #submit() {
    const [name, keys] = [byId("name").value, { ...this.#keys(), ...this.#commonKeys() }];
    this.#busy = true;
    this.#told = undefined;
    this.#label();
    tell("outcome", "plain");
    try {
      const slices = await this.#send(name, keys);
      const lines = slices.flatMap((slice) => [outcome(slice, this.#view.units), ...(slice.warnings ?? [])]);
      tell("outcome", tone(slices[0].state), lines.join("\n"));
      this.#told = { ...slices[0], confirmed: false };
    } catch (error) {
      if (error instanceof api.Refusal) tell("outcome", "bad", error.message, ...this.#alternatives(error.offers, name, keys));
      else tell("outcome", "bad", "The server did not answer. If the request reached it, it will appear in the list.");
    }
    this.#busy = false;
    this.#label();
    // A disabled button has lost the focus, and the keyboard's user would have to find the form again.
    if (document.activeElement === document.body) (byId("outcome").querySelector("button") ?? byId("submit")).focus();
  }

  /** Buttons that send a refused request again, changed to what the refusal says would work. */
  #alternatives({ earliest_start: earliest, largest_demand: largest }, name, keys) {
    const retry = (text, change) => quietButton(text, () => {
      byId("name").value = name;
      this.#choose(keys.service);
      for (const input of inputs("demand")) input.value = keys.demand[input.name] ?? "";
      change();
      this.show(this.#view);
      byId("request").requestSubmit();
    });
    const { unit } = this.#view.me.services[keys.service];
    // A cluster in which the request already fits keeps what was asked.
    const asked = (cluster) => Number(keys.demand[cluster].replace(` ${unit}`, "")) || Infinity;
    const fits = Object.entries(largest ?? {}).map(([cluster, most]) => [cluster, Math.min(most, asked(cluster))]);
    const smaller = fits.length > 0 && fits.every(([, most]) => most > 0) && Object.fromEntries(fits);
    return [
      earliest === null && "\nNo later start that you may book has room either.",
      earliest && retry(`Book it from ${moment(earliest)}`, () => {
        this.#when.book({ start: earliest, end: Date.parse(earliest) + Date.parse(keys.end) - Date.parse(keys.start) });
      }),
      smaller && retry(`Ask for what fits: ${byCluster(smaller, unit, atMost)}`, () => {
        for (const input of inputs("demand")) input.value = smaller[input.name] ?? "";
      }),
    ];
  }
}

function outcome(slice, units) {
  const { name, state, reason } = slice;
  if (state === "running") return `${name} is admitted: ${allocation(slice, units).join(", ")}.`;
  if (state === "booked") return `${name} is booked: ${span(slice.starts_at, slice.expires_at)}.`;
  return `${name} is ${state}, and stays on the list${reason ? `: ${reason}` : ""}.`;
}
