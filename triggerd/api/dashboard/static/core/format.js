// Numbers and times in words. Clock times are in the browser's zone.

let skew = 0;

/** "In 5 min" counts from the daemon's clock, which need not agree with the browser's. */
export function setClock(daemonTime) {
  const measured = Date.parse(daemonTime) - Date.now();
  skew = Math.abs(measured) < 2000 ? 0 : measured;
}

export const now = () => Date.now() + skew;

const dates = (options) => {
  const format = new Intl.DateTimeFormat("en-GB", { hourCycle: "h23", ...options });
  return (time) => format.format(new Date(time)).replaceAll(",", "");
};
const HOUR_MINUTE = { hour: "2-digit", minute: "2-digit" };
const DAY = { weekday: "short", day: "numeric", month: "short" };

export const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
export const clockTime = dates(HOUR_MINUTE);
export const weekday = dates({ weekday: "short", day: "numeric" });
export const dayAndTime = dates({ ...DAY, ...HOUR_MINUTE });
export const exactTime = dates({ ...DAY, ...HOUR_MINUTE, second: "2-digit" });
export const fullTime = dates({
  ...DAY,
  year: "numeric",
  ...HOUR_MINUTE,
  second: "2-digit",
  timeZoneName: "short",
});

/** A schedule's words are in its own zone, which is named unless it is the browser's. */
export function schedule({ type, when, timezone }) {
  const sameEverywhere = !["cron", "once"].includes(type) || /^every (\d+ )?(second|minute)s?$/.test(when);
  return sameEverywhere || timezone === zone ? when : `${when} (${timezone})`;
}

export const count = new Intl.NumberFormat("en").format;
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const shorten = (text, most) => (text.length > most ? `${text.slice(0, most)}…` : text);

const cents = new Intl.NumberFormat("en", { style: "currency", currency: "USD" }).format;
export const dollars = (usd) => (usd > 0 && usd < 0.01 ? `$${Number(usd.toFixed(6))}` : cents(usd));

const UNITS = [
  ["d", 86400],
  ["h", 3600],
  ["m", 60],
  ["s", 1],
];

/** The two largest units: "1h 30m". */
export function duration(seconds) {
  if (seconds < 0.9995) return `${Math.round(Math.max(seconds, 0) * 1000)}ms`;
  if (seconds < 10) return `${Number(seconds.toFixed(1))}s`;
  const whole = Math.round(seconds);
  const index = UNITS.findIndex(([, size]) => whole >= size);
  const [[unit, size], [smaller, smallerSize] = ["", 1]] = UNITS.slice(index);
  const rest = Math.floor((whole % size) / smallerSize);
  return `${Math.floor(whole / size)}${unit}${rest ? ` ${rest}${smaller}` : ""}`;
}

export function relative(time) {
  const seconds = Math.round((Date.parse(time) - now()) / 1000);
  const distance = Math.abs(seconds);
  if (distance < 1) return "now";
  const [unit, size] = UNITS.find(([, each]) => distance >= each);
  const words = seconds > 0 && size > 60 ? duration(distance) : `${Math.floor(distance / size)}${unit}`;
  return seconds > 0 ? `in ${words}` : `${words} ago`;
}

/** For what is yet to happen, as far as the page knows. */
export const countdown = (time) => (Date.parse(time) - now() < 500 ? "now" : relative(time));

/** Seconds that a run or an attempt took, or has taken so far. Null if it is not under way and never was. */
export function elapsed({ status, started_at, finished_at }) {
  if (!started_at || (!finished_at && status !== "running")) return null;
  const seconds = ((finished_at ? Date.parse(finished_at) : now()) - Date.parse(started_at)) / 1000;
  return finished_at ? Math.max(seconds, 0) : Math.max(Math.ceil(seconds), 1);
}

export const took = (run) => (elapsed(run) === null ? null : duration(elapsed(run)));

export function bytes(size) {
  const power = Math.min(Math.floor(Math.log2(Math.max(size, 1)) / 10), 4);
  return `${Number((size / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}
