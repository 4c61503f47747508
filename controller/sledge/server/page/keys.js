// The fields of the request form for a service's own keys, such as a transcoder's input.

import { byId, draw, el } from "./dom.js";

const fields = () => [...byId("keys").querySelectorAll("input, select")];

/** The list, such as `origins`, from which the tenant must name something and has been given nothing. */
export const lackedGrant = (keys) => Object.values(keys).find((key) => key.required && !key.choices.length)?.grant;

export const showKeys = (keys) => draw("keys", keys, () => Object.entries(keys).map(keyField));

export function loadKeys(keys, request) {
  for (const input of fields()) {
    const value = request[input.name] ?? keys[input.name].default;
    if (input.type !== "checkbox") input.value = value ?? input.options?.[0].value ?? "";
    else input.checked = input.hasAttribute("value") ? [value].flat().includes(input.value) : value;
  }
}

export function readKeys(keys) {
  return Object.fromEntries(Object.entries(keys).map(([name, { type }]) => {
    const own = fields().filter((input) => input.name === name);
    if (type === "choices") return [name, own.filter((box) => box.checked).map((box) => box.value)];
    return [name, type === "boolean" ? own[0].checked : own[0]?.value || undefined];
  }));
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
