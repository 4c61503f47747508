// What the page fetches of one slice when asked: why it waits, its runs, logs and results.

import * as api from "./api.js";
import { byId, el, quietButton, tell } from "./dom.js";
import { moment } from "./times.js";
import { amount, atMost, byCluster, tone } from "./words.js";

const KEEP_DOWNLOAD_MS = 60_000;

let latest;

async function openDialog(title, load) {
  const attempt = (latest = Symbol());
  byId("details-title").textContent = title;
  byId("details-refresh").onclick = () => openDialog(title, load);
  byId("details-body").replaceChildren(el("p", { class: "muted" }, "Loading…"));
  if (!byId("details").open) byId("details").showModal();
  const content = await load().catch((error) => [el("p", { class: "note bad" }, error.message)]);
  if (attempt !== latest) return;
  byId("details-body").replaceChildren(...content.filter(Boolean));
  for (const log of byId("details-body").querySelectorAll("pre")) log.scrollTop = log.scrollHeight;
}

export function showExplanation({ name, service, tenant }, { me, units }) {
  const point = (term, ...texts) => el("dl", {}, el("dt", {}, term), el("dd", {}, texts.filter(Boolean).join(" ")));
  openDialog(`What would get ${name} in`, async () => {
    const { admitted, reason, value_to_beat: price, obstacle, largest_demand: largest, exact, ...effects } = await api.explain(name);
    if (admitted) return [el("p", { class: "note good" }, "It is admitted now.")];
    const evicted = [...effects.would_evict, ...(effects.would_evict_others ? ["slices of other tenants"] : [])];
    const full = Object.keys(largest).filter((cluster) => !largest[cluster]);
    return [
      reason && el("p", { class: "note wait" }, reason),
      price === null ? point("A higher value", `No value would get it in: ${obstacle}.`)
        : point("A higher value",
          `Any value above ${price} wins.`,
          tenant === me.tenant && price >= me.max_value && `Your limit is ${me.max_value}.`,
          evicted.length > 0 && `That would evict ${new Intl.ListFormat("en").format(evicted)}.`),
      Object.keys(largest).length > 0 && point("A smaller demand",
        full.length ? `Nothing fits now in ${full.join(", ")}.` : `Up to ${byCluster(largest, units[service], atMost)} would fit now.`),
      !exact && el("p", { class: "muted" }, "A time limit cut the search short, so these figures are estimates."),
    ];
  });
}

byId("list-runs").addEventListener("click", showRuns);

function showRuns() {
  openDialog("Runs that the nodes keep", async () => {
    const { runs, unasked } = await api.get("runs");
    return [
      unasked.length > 0 && el("p", { class: "note wait" }, `Any runs on ${unasked.join(", ")} are left out: no answer came.`),
      runs.length ? el("ul", { class: "rows" }, runs.toReversed().map(runRow)) : el("p", {}, "There are none."),
    ];
  });
}

function runRow({ id, slice: name, node, state, exit_code: code, tries, started_at: start, results_bytes: bytes }) {
  const has = (value) => typeof value === "number";
  const facts = [
    `run ${id} on ${node}`,
    start && moment(start),
    has(code) && `exit code ${code}`,
    tries > 1 && `${tries} tries`,
    has(bytes) && amount(bytes / 1e6, "MB", (exact) => Math.ceil(exact * 100) / 100),
  ];
  const button = (text, action) => quietButton(text, action, `${text} run ${id}`);
  const outside = (action) => () => { byId("details").close(); action(name, id); };
  return el("li", {},
    el("div", { class: "line" },
      el("strong", {}, name),
      el("span", { class: `badge ${tone(state)}` }, state),
      el("span", { class: "muted" }, facts.filter(Boolean).join(" · "))),
    el("div", { class: "line" },
      button("Log", () => showLogs({ name }, id)),
      has(bytes) && button("Download", outside(saveResults)),
      state !== "running" && button("Delete", outside(deleteResults))));
}

export function showLogs({ name }, run) {
  openDialog(`Logs of ${name}`, async () => {
    const { logs } = await api.logs(name, run);
    if (!logs.length) return [el("p", {}, "It runs no program of its own. The log of a shared one is for the operator.")];
    return logs.flatMap(({ node, unit, text }) =>
      [el("h3", {}, `${unit} on ${node}`), el("pre", { tabindex: 0 }, text || "It has printed nothing.")]);
  });
}

/** A link cannot carry the token, so the archive is fetched first and then handed to the browser. */
export async function saveResults(name, run) {
  tell("download", "plain", `Fetching the results of ${name}…`);
  try {
    const href = URL.createObjectURL(await api.results(name, run));
    el("a", { href, download: `${name}.tar` }).click();
    setTimeout(() => URL.revokeObjectURL(href), KEEP_DOWNLOAD_MS);
    tell("download", "good", `The results of ${name} are in ${name}.tar.`);
  } catch (error) {
    tell("download", "bad", error instanceof api.Refusal ? error.message : `The download of ${name} broke off, and nothing was saved.`);
  }
}

export async function deleteResults(name, run) {
  const whose = run ? `${name}'s run ${run}` : name;
  if (!confirm(`Delete the results and logs of ${whose} for good?`)) return;
  await api.deleteResults(name, run).then(
    () => tell("download", "good", `The results of ${whose} are deleted.`),
    (error) => tell("download", "bad", error.message));
}
