// Signing in, and keeping the page up to date.

import * as api from "./api.js";
import { Calendar } from "./calendar.js";
import { deleteResults, saveResults, showExplanation, showLogs } from "./details.js";
import { byId, draw, el } from "./dom.js";
import { RequestForm } from "./form.js";
import { keepPlotting } from "./plot.js";
import { showActivity, showSlices } from "./slices.js";
import { showTestbed } from "./testbed.js";
import { showUsage } from "./usage.js";

// Other tenants change what is free, and the stream says nothing of them.
const REFRESH_MS = 3000;
const SHORTEST_GAP_MS = 400;

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const form = new RequestForm(() => refresh());
const calendar = new Calendar((booking) => form.book(booking));
let refresh = () => {};

async function load() {
  const paths = ["me", "nodes", "slices", "events?limit=10"];
  const [me, { nodes, clusters, units, with_results }, { slices }, { events }] = await Promise.all(paths.map(api.get));
  return { me, nodes, clusters, units, with_results, slices, events, status: me.operator ? await api.get("status") : null };
}

function show(view) {
  const { me, status } = view;
  document.title = `${me.testbed} · sledge-ctl`;
  document.querySelector("main").hidden = byId("session").hidden = false;
  byId("simulated").hidden = !me.simulated;
  byId("testbed-name").textContent = me.testbed;
  byId("tenant").textContent = me.operator ? `${me.tenant} (operator)` : me.tenant;
  byId("slices-title").textContent = me.operator ? "All slices" : "My slices";
  draw("alerts", status ? alerts(status) : [], (texts) => texts.map((text) => el("p", { class: "note bad" }, text)));
  showSlices(view, {
    explain: (slice) => showExplanation(slice, view),
    logs: showLogs,
    results: ({ name }) => saveResults(name),
    change: (slice) => form.load(slice),
    end: ({ name }) => end(name, () => api.withdraw(name)),
    endGroup: ({ request: { group }, tenant }) => end(`the group ${group}`, () => api.withdrawGroup(group, tenant)),
  });
  showTestbed(view, (cluster) => form.focusOn(cluster));
  showActivity(view);
  showUsage(view);
  calendar.show(view);
  form.show(view);
}

function alerts({ status, file_error, stall, machines, unstoppable }) {
  return [
    file_error && `The last good version of the file stays in force.\n${file_error}`,
    status === "stalled" && `Nothing can be decided.\n${stall}`,
    ...Object.values(machines),
    ...Object.values(unstoppable),
  ].filter(Boolean);
}

async function end(what, withdraw) {
  if (!confirm(`End ${what}?`)) return;
  await withdraw().catch((error) => alert(`Could not end ${what}: ${error.message}`));
  refresh();
}

function showConnection(live) {
  Object.assign(byId("connection"), {
    textContent: live ? "Live" : "Reconnecting…",
    className: `badge ${live ? "good" : "wait"}`,
  });
  document.querySelector("main").classList.toggle("stale", !live);
}

function signOut(why = "") {
  api.session.token = null;
  sessionStorage.setItem("farewell", why);
  location.reload();
}

async function keepFresh() {
  for (;;) {
    const wanted = new Promise((resolve) => { refresh = resolve; });
    try {
      if (!document.hidden) show(await load());
      showConnection(true);
    } catch (error) {
      if (error.status === 401) return signOut("That token is not valid. It may have been revoked.");
      byId("session").hidden = false;
      showConnection(false);
      console.warn(error);
    }
    await Promise.all([sleep(SHORTEST_GAP_MS), Promise.race([wanted, sleep(REFRESH_MS)])]);
  }
}

async function keepFollowing() {
  for (;;) {
    await api.follow(() => refresh()).catch(console.warn);
    refresh();
    await sleep(REFRESH_MS);
  }
}

function start() {
  byId("sign-in").hidden = true;
  keepFresh();
  keepFollowing();
  keepPlotting();
}

byId("sign-out").addEventListener("click", () => signOut());
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  // Encoded, since a header cannot carry every character that a paste may bring.
  api.session.token = encodeURIComponent(byId("token").value.trim());
  event.target.reset();
  start();
});
byId("earlier").addEventListener("submit", (event) => {
  event.preventDefault();
  (event.submitter === byId("delete-results") ? deleteResults : saveResults)(byId("earlier-name").value.trim());
});
// In one column, the long sections start folded, or a phone would have several screens to scroll.
for (const fold of document.querySelectorAll(".fold")) {
  fold.open = !matchMedia("(max-width: 56rem)").matches;
  fold.addEventListener("toggle", () => refresh());
}
addEventListener("resize", () => refresh());
document.addEventListener("visibilitychange", () => refresh());

if (api.session.token) {
  start();
} else {
  byId("sign-in").hidden = false;
  byId("sign-in-error").textContent = sessionStorage.getItem("farewell");
  sessionStorage.removeItem("farewell");
  byId("token").focus();
}
