// Amounts, times and states as people read them.

const STORAGE = [["TB", 1e6], ["GB", 1e3]];
const PERIODS = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];
const TONES = {
  good: ["running", "admitted", "recovered", "up"],
  wait: ["pending", "rejected", "evicted", "unknown", "silent", "refused"],
  bad: ["down", "failed", "invalid", "lost"],
};

const number = (value) => String(Math.round(value * 100) / 100);

function scaled(value, unit) {
  return (unit === "MB" && STORAGE.find(([, size]) => value >= size)) || [unit, 1];
}

export function amount(value, unit) {
  const [name, size] = scaled(value, unit);
  return `${number(value / size)} ${value === size ? name.replace(/s$/, "") : name}`;
}

export const share = (part, whole, unit) =>
  `${number(part / scaled(whole, unit)[1])} of ${amount(whole, unit)}`;

export function period(seconds) {
  const [name, size] = PERIODS.find(([, size]) => seconds % size === 0) ?? PERIODS.at(-1);
  return `${number(seconds / size)} ${name}`;
}

export function moment(text) {
  const date = new Date(text);
  const today = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], today ? { timeStyle: "medium" } : { dateStyle: "medium", timeStyle: "short" });
}

// In its two largest units, to the minute.
export function timeLeft(text) {
  const minutes = Math.ceil((new Date(text) - Date.now()) / 60000);
  const parts = [[Math.floor(minutes / 1440), "d"], [Math.floor(minutes / 60) % 24, "h"], [minutes % 60, "min"]];
  return minutes > 0 ? `${parts.filter(([count]) => count).slice(0, 2).flat().join(" ")} left` : "";
}

export const tone = (state) => Object.keys(TONES).find((key) => TONES[key].includes(state)) ?? "plain";

export const allocation = (slice, me) =>
  Object.entries(slice.allocation).map(
    ([node, value]) => `${amount(value, me.services[slice.service]?.unit ?? "")} on ${node}`,
  );
