// The request form. Its fields come from the API, so it knows no service by name.

import * as api from "./api.js";
import { byId, draw, el } from "./dom.js";
import { clustersOf } from "./testbed.js";
import { allocation, amount, period, tone } from "./words.js";

const inputs = (id) => [...byId(id).querySelectorAll("input, select")];

export class RequestForm {
  #view;
  #service;
  #busy = false;
  #told;

  constructor(onDecided) {
    byId("name").addEventListener("input", () => this.#label());
    byId("request").addEventListener("submit", (event) => {
      event.preventDefault();
      this.#submit().then(onDecided);
    });
  }

  show(view) {
    this.#view = view;
    const { me, nodes } = view;
    this.#retractOutdated();
    const offered = Object.keys(me.services).filter((name) => this.#clusters(name, nodes).length);
    if (!offered.includes(this.#service)) {
      this.#service = offered.find((name) => !lackedGrant(me.services[name])) ?? offered[0];
    }
    draw("services", offered, () => offered.map((name) => this.#segment(name)));
    for (const input of inputs("services")) input.checked = input.value === this.#service;
    this.#showDemand();
    const { keys } = me.services[this.#service];
    draw("keys", keys, () => Object.entries(keys).map(keyField));
    byId("value").max = me.max_value;
    byId("value-hint").textContent = `up to ${me.max_value}`;
    byId("duration").placeholder = me.max_duration ? period(me.max_duration) : "no end";
    byId("duration-hint").textContent = me.max_duration ? `up to ${period(me.max_duration)}` : "as in 2h";
    byId("pinning").hidden = !me.non_preemptible;
    this.#label();
  }

  focusOn(cluster) {
    inputs("demand").find((input) => input.name === cluster)?.focus();
  }

  load({ name, service, request, expires_at }) {
    byId("name").value = name;
    this.#choose(service);
    for (const input of inputs("demand")) input.value = request.demand[input.name] ?? "";
    for (const input of inputs("keys")) {
      const value = request[input.name] ?? this.#offer.keys[input.name].default;
      if (input.type !== "checkbox") input.value = value ?? input.options[0].value;
      else input.checked = input.hasAttribute("value") ? [value].flat().includes(input.value) : value;
    }
    byId("value").value = request.value ?? 1;
    byId("duration").value = expires_at ? `${Math.max(1, Math.floor((new Date(expires_at) - Date.now()) / 1000))} s` : "";
    byId("pinned").checked = request.preemptible === false;
    byId("name").focus();
  }

  get #offer() {
    return this.#view.me.services[this.#service];
  }

  #choose(service) {
    this.#service = service;
    tell("", "plain");
    this.show(this.#view);
  }

  /** A view that was loading during the decision may be older than the answer, so wait for one that agrees. */
  #retractOutdated() {
    if (!this.#told) return;
    const holds = this.#view.slices[this.#told.name]?.state === this.#told.state;
    if (this.#told.confirmed && !holds) tell("", "plain");
    this.#told.confirmed ||= holds;
  }

  #segment(name) {
    const radio = el("input", { type: "radio", name: "service", value: name, change: () => this.#choose(name) });
    return el("label", {}, radio, el("span", {}, name));
  }

  #clusters(service, nodes) {
    return clustersOf(nodes).filter(({ members }) => members.some((node) => node.services.includes(service)));
  }

  #showDemand() {
    const { unit, max_demand } = this.#offer;
    const clusters = this.#clusters(this.#service, this.#view.nodes);
    const limit = max_demand === undefined ? "" : `, up to ${amount(max_demand, unit)} in all`;
    byId("demand-hint").textContent = `in ${unit}${limit}`;
    draw("demand", [this.#service, clusters.map(({ name }) => name)], () =>
      clusters.map(({ name, hue }) =>
        el("label", { class: hue },
          el("span", { class: "cluster-name" }, name),
          el("input", { name, placeholder: "0", inputmode: "decimal", autocomplete: "off", "aria-label": `Demand in ${name}` }),
          el("span", { class: "muted" }))));
    inputs("demand").forEach((input, index) => {
      const free = clusters[index].members.reduce((sum, node) => sum + freeOn(node, this.#service, unit), 0);
      input.nextElementSibling.textContent = `${amount(free, unit)} free`;
    });
  }

  #label() {
    const lacked = lackedGrant(this.#offer);
    const known = Object.hasOwn(this.#view.slices, byId("name").value);
    byId("submit").disabled = this.#busy || Boolean(lacked);
    byId("submit").textContent =
      lacked ? `Ask the operator for ${lacked}` : this.#busy ? "Deciding…" : known ? "Change slice" : "Request slice";
  }

  #keys() {
    const { unit, keys } = this.#offer;
    const withUnit = (text) => (Number.isNaN(Number(text)) ? text : `${text} ${unit}`);
    const demand = inputs("demand").filter((input) => input.value.trim());
    const own = Object.entries(keys).map(([name, { type }]) => {
      const fields = inputs("keys").filter((input) => input.name === name);
      if (type === "choices") return [name, fields.filter((box) => box.checked).map((box) => box.value)];
      return [name, type === "boolean" ? fields[0].checked : fields[0]?.value || undefined];
    });
    return {
      service: this.#service,
      demand: Object.fromEntries(demand.map((input) => [input.name, withUnit(input.value.trim())])),
      value: Number(byId("value").value),
      duration: byId("duration").value.trim() || undefined,
      preemptible: byId("pinning").hidden || !byId("pinned").checked,
      ...Object.fromEntries(own),
    };
  }

  async #submit() {
    this.#busy = true;
    this.#told = undefined;
    this.#label();
    tell("", "plain");
    try {
      const slice = await api.request(byId("name").value, this.#keys());
      const text = slice.state === "running"
        ? `${slice.name} is admitted: ${allocation(slice, this.#view.me).join(", ")}.`
        : `${slice.name} is ${slice.state}, and stays on the list: ${slice.reason}.`;
      tell(text, tone(slice.state));
      this.#told = { ...slice, confirmed: false };
    } catch (error) {
      const unanswered = "The server did not answer. If the request reached it, it will appear in the list.";
      tell(error instanceof api.Refusal ? error.message : unanswered, "bad");
    }
    this.#busy = false;
    this.#label();
  }
}

function tell(text, how) {
  Object.assign(byId("outcome"), { textContent: text, className: `note ${how}` });
}

const lackedGrant = ({ keys }) => Object.values(keys).find((key) => key.required && !key.choices.length)?.grant;

function freeOn({ services, resources }, service, unit) {
  const resource = resources[service] ?? Object.values(resources).find((each) => each.unit === unit);
  return services.includes(service) ? resource?.free ?? 0 : 0;
}

function keyField([name, key]) {
  const box = (attributes, text) =>
    el("label", { class: "check" }, el("input", { type: "checkbox", name, ...attributes }), text);
  if (key.type === "boolean") return box({ checked: key.default }, name);
  if (!key.choices.length) return null;
  if (key.type === "choices") {
    return el("fieldset", { class: "wide" },
      el("legend", { class: "key" }, name),
      el("div", { class: "line" }, key.choices.map((value) => box({ value }, value))));
  }
  return el("label", {},
    el("span", { class: "key" }, name),
    el("select", { name },
      key.default === undefined && !key.required && el("option", { value: "" }, "none"),
      key.choices.map((value) => el("option", { value, selected: value === key.default }, value))));
}
