// Elements are built from nodes and text. No string is ever parsed as markup.

export const byId = (id) => document.getElementById(id);

export function el(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value !== undefined) element.setAttribute(name, value);
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

export const quietButton = (text, click, label) =>
  el("button", { type: "button", class: "quiet", "aria-label": label, click }, text);

/** Fill a note, which is hidden while it is empty. */
export function tell(id, tone, ...content) {
  byId(id).className = `note ${tone}`;
  byId(id).replaceChildren(...content.filter(Boolean));
}

const drawn = new WeakMap();

/** Redraw only when the data has changed, and then give the focus back to the control of the same label. */
export function draw(id, data, render) {
  const element = byId(id);
  const key = JSON.stringify(data);
  if (drawn.get(element) === key) return;
  drawn.set(element, key);
  const focused = element.contains(document.activeElement) && document.activeElement.getAttribute("aria-label");
  element.replaceChildren(...[render(data)].flat().filter(Boolean));
  if (focused) element.querySelector(`[aria-label="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
}
