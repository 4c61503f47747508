// Amounts and states as people read them.

const STORAGE = [["TB", 1e6], ["GB", 1e3]];
const TONES = {
  good: ["running", "admitted", "started", "recovered", "done", "up"],
  ahead: ["booked"],
  wait: ["pending", "rejected", "evicted", "preemption", "unknown", "silent", "refused", "degraded", "budget", "maintenance"],
  bad: ["down", "failed", "crashed", "invalid", "lost"],
};

/** Free amounts are rounded down, so that a request for what is shown fits. */
export const roundedDown = (value, places = 2) => Math.floor(value * 10 ** places + 1e-6) / 10 ** places;

/** The unit in which to show a value, and its size in the API's unit. */
export function scaled(value, unit) {
  return (unit === "MB" && STORAGE.find(([, size]) => value >= size)) || [unit, 1];
}

export function amount(value, unit = "", round = (exact) => Math.round(exact * 100) / 100) {
  const [name, size] = scaled(value, unit);
  const shown = round(value / size);
  return `${shown} ${shown === 1 ? name.replace(/s$/, "") : name}`.trim();
}

export const atMost = (value, unit) => amount(value, unit, roundedDown);

export const share = (part, whole, unit) =>
  `${roundedDown(part / scaled(whole, unit)[1])} of ${amount(whole, unit)}`;

export const tone = (state) => Object.keys(TONES).find((key) => TONES[key].includes(state)) ?? "plain";

export const allocation = (slice, units) =>
  Object.entries(slice.allocation).map(([node, value]) => `${amount(value, units[slice.service])} on ${node}`);

export const byCluster = (amounts, unit, show = amount) =>
  Object.entries(amounts).map(([cluster, value]) => `${show(value, unit)} in ${cluster}`).join(", ");
