// A running slice's throughput, or else its CPU, over the last minutes that the page was open.

import * as api from "./api.js";
import { el, svg } from "./dom.js";
import { amount } from "./words.js";

const POLL_MS = 2000;
const SPANS_MS = [30_000, 60_000, 120_000, 300_000];
const LONGEST_GAP_MS = 3.5 * POLL_MS;
const [WIDTH, HEIGHT] = [600, 100];

/** By slice name: its figure, which outlives the redrawing of its row, and its samples. */
const plots = new Map();

export function plotOf(name) {
  if (!plots.has(name)) plots.set(name, { figure: el("figure", { class: "plot", hidden: true }), samples: [] });
  return plots.get(name).figure;
}

/** A phone has little room, so there a plot is shown only when this button is pressed. */
export function plotButton(name) {
  const figure = plotOf(name);
  const attributes = { type: "button", class: "quiet plot-button", "aria-label": `Plot ${name}` };
  const click = ({ target }) => target.setAttribute("aria-expanded", figure.classList.toggle("open"));
  return el("button", { ...attributes, "aria-expanded": String(figure.classList.contains("open")), click }, "Plot");
}

export async function keepPlotting() {
  for (;;) {
    for (const [name, { figure }] of plots) if (!figure.isConnected) plots.delete(name);
    if (plots.size && !document.hidden) await api.get("rates").then(add, console.warn);
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

function add({ slices }) {
  const now = Date.now();
  for (const [name, plot] of plots) {
    plot.samples = plot.samples.filter(({ at }) => at > now - SPANS_MS.at(-1));
    if (Object.hasOwn(slices, name)) plot.samples.push({ at: now, ...slices[name] });
    plot.figure.hidden = !plot.samples.length;
    if (plot.samples.length) plot.figure.replaceChildren(...drawn(name, plot.samples, now));
  }
}

/** The lines to draw, each with its label, its class and how to read it from a sample. */
function linesOf(samples) {
  const directions = [...new Set(samples.flatMap(({ throughput }) => Object.keys(throughput)))].sort();
  if (directions.length) {
    const megabits = (direction) => ({ throughput }) => (throughput[direction] * 8) / 1e6;
    return ["Mbit/s", directions.map((each, index) => [each, index ? "second" : "first", megabits(each)])];
  }
  return ["cores", [["CPU", "first", ({ cores }) => cores], ["quota", "limit", ({ quota }) => quota]]];
}

function drawn(name, samples, now) {
  const [unit, all] = linesOf(samples);
  const shown = (value) => (unit === "cores" ? amount(value, unit) : `${amount(value)} ${unit}`);
  const lines = all.filter(([, , read]) => samples.map(read).some(Number.isFinite));
  const top = Math.max(0.01, ...lines.flatMap(([, , read]) => samples.map(read).filter(Number.isFinite)));
  const legend = lines.map(([label, kind, read]) => {
    const latest = samples.at(-1).at === now ? read(samples.at(-1)) : NaN;
    return el("span", { class: `swatch ${kind}` }, `${label} ${Number.isFinite(latest) ? shown(latest) : "unknown"}`);
  });
  const span = SPANS_MS.find((each) => each > now - samples[0].at);
  const frame = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": `Plot of ${name}, in ${unit}` };
  return [
    el("figcaption", { class: "line muted" }, legend, el("span", { class: "end" }, `0 to ${shown(top)}, last ${span < 60_000 ? `${span / 1000} s` : `${span / 60_000} min`}`)),
    svg("svg", frame, lines.map(([, kind, read]) => svg("path", { class: kind, d: path(samples, read, top, now, span) }))),
  ];
}

/** Where samples are missing the line breaks. Each piece starts with a dot, so a lone sample shows. */
function path(samples, read, top, now, span) {
  const known = samples.filter((sample) => Number.isFinite(read(sample)));
  return known.map((sample, index) => {
    const point = `${(WIDTH * (1 - (now - sample.at) / span)).toFixed(1)},${(HEIGHT * (1 - read(sample) / top)).toFixed(1)}`;
    return index && sample.at - known[index - 1].at < LONGEST_GAP_MS ? `L${point}` : `M${point}h0`;
  }).join("");
}
