// The fields of the request form for a service's own keys, such as a transcoder's input.

import { byId, draw, el } from "./dom.js";

const fields = () => [...byId("keys").querySelectorAll("input, select, textarea")];
const field = (name) => fields().find((input) => input.name === name);
const quoted = (word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

/** For each field of text, the value that it was loaded from. It is sent back as it is, unless the text was edited. */
const loaded = new WeakMap();

/** The list, such as `origins`, from which the tenant must name something and has been given nothing. */
export const lackedGrant = (keys) => Object.values(keys).find((key) => key.required && !key.choices.length)?.grant;

export function showKeys(keys) {
  draw("keys", keys, () => Object.entries(keys).map(keyField));
  byId("keys").oninput = () => showApplying(keys);
  showApplying(keys);
}

export function loadKeys(keys, request) {
  for (const input of fields()) {
    const value = request[input.name] ?? keys[input.name].default;
    if (input.type === "checkbox") input.checked = input.hasAttribute("value") ? [value].flat().includes(input.value) : value;
    else if (input.options) input.value = value ?? input.options[0].value;
    else {
      input.value = asText(keys[input.name].type, value ?? "");
      loaded.set(input, { text: input.value, value });
    }
  }
  showApplying(keys);
}

export function readKeys(keys) {
  return Object.fromEntries(Object.entries(keys).map(([name, key]) => {
    const [{ type }, own] = [key, fields().filter((input) => input.name === name)];
    if (!applies(keys, name)) return [name, undefined];
    if (type === "choices") return [name, own.filter((box) => box.checked).map((box) => box.value)];
    if (type === "boolean") return [name, key.only_with && own[0].checked === Boolean(key.default) ? undefined : own[0].checked];
    return [name, own[0]?.value.trim() ? fromText(type, own[0]) : undefined];
  }));
}

/** Whether a key goes with what has been typed: an image's keys need an image, and a preset needs none. */
function applies(keys, name) {
  const isSet = (other) => Boolean(field(other).value.trim());
  const needed = keys[name].only_with;
  return needed ? isSet(needed) : !Object.entries(keys).some(([other, key]) => key.instead_of === name && isSet(other));
}

function showApplying(keys) {
  for (const input of fields()) input.closest("label").hidden = !applies(keys, input.name);
}

function asText(type, value) {
  if (typeof value !== "object") return value;
  if (type === "words") return value.map((word) => quoted(String(word))).join(" ");
  return (Array.isArray(value) ? value : Object.entries(value).map((pair) => pair.join("="))).join("\n");
}

function fromText(type, input) {
  if (loaded.get(input)?.text === input.value) return loaded.get(input).value;
  return type === "variables" ? input.value.split("\n").filter((line) => line.trim()) : input.value.trim();
}

function textField(name, { type, patterns }) {
  const placeholder = patterns?.join(" or ") ?? (type === "variables" ? "NAME=value, one on each line" : undefined);
  const attributes = { name, placeholder, autocomplete: "off", autocapitalize: "off", spellcheck: "false" };
  return el("label", { class: type === "text" && !patterns ? undefined : "wide" },
    el("span", { class: "key" }, name),
    type === "text" ? el("input", attributes) : el("textarea", { ...attributes, rows: type === "words" ? 1 : 2 }));
}

function keyField([name, key]) {
  const box = (attributes, text) =>
    el("label", { class: "check" }, el("input", { type: "checkbox", name, ...attributes }), text);
  if (key.type === "boolean") return box({ checked: key.default }, name);
  if (key.patterns || key.only_with) return textField(name, key);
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
