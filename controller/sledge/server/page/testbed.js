// Clusters and nodes: a map of those that have a position, and a card for each cluster.

import { byId, draw, el, svg } from "./dom.js";
import { amount, atMost, share, tone } from "./words.js";

const MARGIN = 48;
const MOST_HEIGHT = 320;
const HEADROOM = 18;
const HUES = 6;
const CPU_PARTS = ["own", "collateral", "idle", "free"];

export function clustersOf(nodes) {
  const clusters = new Map();
  for (const [name, node] of Object.entries(nodes)) {
    clusters.set(node.cluster, [...(clusters.get(node.cluster) ?? []), { name, ...node }]);
  }
  return [...clusters].map(([name, members], index) => ({ name, members, hue: `hue${index % HUES}` }));
}

export const clustersWith = (service, nodes) =>
  clustersOf(nodes).filter(({ members }) => members.some((node) => node.services.includes(service)));

/** The services that some node gives. */
export const given = ({ nodes, units }) => Object.keys(units).filter((name) => clustersWith(name, nodes).length);

/** Those of them that the tenant may ask for. */
export const offered = (view) => given(view).filter((name) => name in view.me.services);

export function showTestbed({ me, nodes, clusters: largest, units }, onPick) {
  const clusters = clustersOf(nodes);
  const services = Object.keys(me.operator ? units : me.services);
  draw("clusters", [clusters, largest, services], () =>
    clusters.map((each) => clusterCard(each, services.map((name) => [name, largest[each.name][name]]), units)));
  byId("cpu-key").hidden = !Object.values(nodes).some(({ cpu }) => cpu?.collateral > 0 || cpu?.idle > 0);
  const width = byId("map").clientWidth;
  draw("map", [clusters, width], () => map(clusters, width, onPick));
}

function clusterCard({ name, members, hue }, largest, units) {
  const here = largest.filter(([service]) => members.some((node) => node.services.includes(service)));
  return el("article", { class: `card cluster ${hue}`, "data-cluster": name },
    el("h3", {}, name),
    el("p", { class: "muted" }, "Largest request that fits now"),
    el("div", { class: "line" }, here.map(([service, most]) =>
      el("span", { class: most ? "chip" : "chip muted" }, `${service} `, el("b", {}, most ? atMost(most, units[service]) : "none")))),
    members.map(nodeRow));
}

function nodeRow(node) {
  return el("div", { class: `node ${node.cpu ? "up" : ""}`, "data-node": node.name },
    el("div", { class: "line" },
      el("strong", {}, node.name),
      node.state !== "up" && el("span", { class: `badge ${tone(node.state)}` }, node.state),
      node.out_of_service && el("span", { class: "badge wait" }, "out of service"),
      el("span", { class: "muted end" }, node.services.join(" · "))),
    node.host && el("p", { class: "muted" }, node.host),
    Object.entries(node.resources).map(([name, { free, capacity, unit }]) => [
      el("div", { class: "gauge" },
        el("span", { class: "muted" }, name),
        name === "compute" && node.cpu ? bar(CPU_PARTS.map((part) => [part, node.cpu[part]]), capacity)
          : bar([["own", capacity - free], ["free", free]], capacity),
        el("span", {}, `${share(free, capacity, unit)} free`)),
      name === "compute" && node.cpu && cpuKey(node.cpu),
    ]).flat());
}

/** The figures stand beside it as text, so screen readers skip it. */
function bar(parts, whole) {
  const before = (index) => parts.slice(0, index).reduce((sum, [, size]) => sum + size, 0);
  return svg("svg", { class: "bar", viewBox: `0 0 ${whole} 1`, preserveAspectRatio: "none", "aria-hidden": "true" },
    parts.map(([part, size], index) => svg("rect", { class: part, x: before(index), width: Math.max(0, size), height: 1 })));
}

function cpuKey(cpu) {
  const taken = CPU_PARTS.filter((part) => part !== "free" && cpu[part] > 0);
  return taken.length > 0 && el("p", { class: "line muted cpu" },
    taken.map((part) => el("span", { class: `swatch ${part}` }, `${part} ${amount(cpu[part], "")}`)));
}

function map(clusters, width, onPick) {
  const placed = clusters
    .map((cluster) => ({ ...cluster, members: cluster.members.filter((node) => node.position) }))
    .filter((cluster) => cluster.members.length);
  if (placed.flatMap(({ members }) => members).length < 2) return null;
  const { height, project } = projection(placed.flatMap((c) => c.members.map((n) => n.position)), width);
  return el("figure", { class: "card" },
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Map of the nodes" },
      placed.map((cluster) => area(cluster, project, onPick))),
    el("figcaption", { class: "muted" }, "A ring shows a node's free compute. Pick a cluster to request it."));
}

/** With y upwards. Both axes have one scale, unless a narrow screen would crowd the nodes. */
function projection(points, width) {
  const [xs, ys] = [0, 1].map((axis) => points.map((point) => point[axis]));
  const [left, top] = [Math.min(...xs), Math.max(...ys)];
  const [across, down] = [Math.max(...xs) - left, top - Math.min(...ys)];
  const fit = Math.min((width - 2 * MARGIN) / across, (MOST_HEIGHT - 2 * MARGIN) / down);
  const xScale = Number.isFinite(fit) ? fit : 0;
  const yScale = Math.min(2 * xScale, (MOST_HEIGHT - 2 * MARGIN) / down);
  return {
    height: down * yScale + 2 * MARGIN + HEADROOM,
    project: ([x, y]) => [
      (width - across * xScale) / 2 + (x - left) * xScale,
      HEADROOM + MARGIN + (top - y) * yScale,
    ],
  };
}

function area({ name, members, hue }, project, onPick) {
  const points = members.map((node) => project(node.position));
  const [x, y] = points.reduce((highest, point) => (point[1] < highest[1] ? point : highest));
  const around = (point) => Math.atan2(point[1] - y, point[0] - x);
  const outline = points.toSorted((a, b) => around(a) - around(b));
  return svg("g", { class: hue, click: () => onPick(name) },
    svg("path", { class: "area", d: `M${outline.join("L")}Z` }),
    svg("text", { class: "title", x, y: y - 38 }, name),
    members.map((node, index) => marker(node, points[index])));
}

function marker({ name, state, cpu, resources: { compute } }, [x, y]) {
  const { free: cores, capacity, unit } = compute ?? { free: 0, capacity: 0, unit: "cores" };
  const free = capacity && cores / capacity;
  return svg("g", { class: `marker ${cpu ? "up" : ""}`, transform: `translate(${x} ${y - 6})`, "data-marker": name },
    svg("title", {}, `${name}: ${state}, ${share(cores, capacity, unit)} free`),
    svg("circle", { class: "track", r: 9 }),
    svg("circle", { class: "ring", r: 9, pathLength: 1, "stroke-dasharray": `${free} 1`, transform: "rotate(-90)" }),
    svg("text", { y: 25 }, name));
}
