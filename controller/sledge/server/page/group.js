// The part of the request form that ties slices: their group, its members so far, and what one is beside.

import { byId, draw, el, quietButton } from "./dom.js";

export class GroupFields {
  /** The keys of the members that are described but not yet sent, by name. */
  members = new Map();
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
    byId("group").addEventListener("input", onChange);
  }

  get name() {
    return byId("group").value.trim();
  }

  get keys() {
    return { group: this.name || undefined, beside: byId("beside").value || undefined };
  }

  show({ slices, me }) {
    const own = Object.values(slices).filter(({ tenant }) => tenant === me.tenant).map(({ name }) => name);
    const chosen = byId("beside").value;
    const leaders = [...new Set([...this.members.keys(), ...own, chosen])].filter(Boolean);
    draw("beside", leaders, () => ["", ...leaders].map((value) => el("option", { value }, value || "none")));
    byId("beside").value = chosen;
    byId("group").required = this.members.size > 0;
    byId("add-member").hidden = !this.name;
    draw("members", [...this.members], (members) => members.map(([name, keys]) => this.#row(name, keys)));
  }

  load({ group = "", beside = "" }) {
    byId("group").value = group;
    byId("beside").append(el("option", { value: beside }, beside));
    byId("beside").value = beside;
  }

  add(name, keys) {
    this.members.set(name, keys);
    byId("beside").value = "";
    this.#onChange();
  }

  #row(name, { service, demand, beside }) {
    const asked = Object.entries(demand).map(([cluster, text]) => `${text} in ${cluster}`);
    const remove = () => {
      this.members.delete(name);
      this.#onChange();
    };
    return el("li", { class: "line" },
      el("strong", {}, name),
      el("span", { class: "muted" }, [service, ...asked, beside && `beside ${beside}`].filter(Boolean).join(" · ")),
      el("span", { class: "end" }, quietButton("Remove", remove, `Remove ${name}`)));
  }
}
