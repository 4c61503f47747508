// Moments and lengths of time as people read them, in the browser's time zone, which they name.

export const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;

const PERIODS = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];
const CLOCK = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
const DAY = { weekday: "short", day: "numeric", month: "short" };

export const zone = () => Intl.DateTimeFormat().resolvedOptions().timeZone;

export function period(seconds) {
  const [name, size] = PERIODS.find(([, size]) => seconds % size === 0) ?? PERIODS.at(-1);
  return `${seconds / size} ${name}`;
}

const sameDay = (one, other) => one.toDateString() === other.toDateString();

/** With its day unless that is today, and its year unless that is this one. */
export function moment(time, options = {}) {
  const [date, now] = [new Date(time), new Date()];
  const year = date.getFullYear() === now.getFullYear() ? undefined : "numeric";
  return date.toLocaleString([], { ...(!sameDay(date, now) && DAY), year, ...CLOCK, timeZoneName: "short", ...options });
}

export function span(start, end) {
  if (!end) return `from ${moment(start, DAY)}`;
  const last = sameDay(new Date(start), new Date(end))
    ? new Date(end).toLocaleTimeString([], { ...CLOCK, timeZoneName: "short" })
    : moment(end, DAY);
  return `${moment(start, { ...DAY, timeZoneName: undefined })} to ${last}`;
}

/** How long until then, in its two largest units and to the minute. Empty once it has passed. */
export function until(time) {
  const minutes = Math.ceil((new Date(time) - Date.now()) / MINUTE);
  const parts = [[Math.floor(minutes / 1440), "d"], [Math.floor(minutes / 60) % 24, "h"], [minutes % 60, "min"]];
  const largest = parts.findIndex(([count]) => count);
  return minutes > 0 ? parts.slice(largest, largest + 2).filter(([count]) => count).flat().join(" ") : "";
}

/** A moment as the value of a datetime-local field. */
export function localText(time) {
  const date = new Date(time);
  return new Date(date - date.getTimezoneOffset() * MINUTE).toISOString().slice(0, 16);
}

/** Why a datetime-local field's value names no single moment, or else nothing. */
export function clockChange(text) {
  const time = Number(new Date(text));
  if (localText(time) !== text) return "A clock change skips this time.";
  const repeats = [HOUR / 2, HOUR].some((shift) => localText(time + shift) === text);
  return repeats ? "A clock change repeats this time. Pick it on the calendar, or choose another." : "";
}
