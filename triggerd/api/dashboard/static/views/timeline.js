import { get } from "../core/api.js";
import { h, memo } from "../core/dom.js";
import { clockTime, dayAndTime, duration, exactTime, plural, schedule, weekday } from "../core/format.js";
import { runHref, triggerHref } from "../core/route.js";
import { STATUSES } from "../core/words.js";
import { pager, segments } from "../parts/filters.js";
import { heading, panel } from "../parts/layout.js";
import { badge, legend } from "../parts/status.js";
import { changesTriggers, findTriggers, noTriggers, searchTools } from "../parts/trigger-search.js";

const HOUR = 3_600_000;
const SPANS = new Map([
  ["1h", { hours: 1, words: "hour" }],
  ["6h", { hours: 6, words: "6 hours" }],
  ["", { hours: 24, words: "24 hours" }],
  ["7d", { hours: 168, words: "7 days" }],
]);
const SPAN_CHOICES = [...SPANS.keys()].map((value) => [value, value || "24h"]);
const TICK_MINUTES = [15, 30, 60, 120, 180, 240, 360, 720, 1440, 2880, 5760];
const PIXELS_PER_BUCKET = 7;
const PIXELS_PER_TICK = 64;
const PIXELS_PER_LABEL = 42;

const spanOf = (query) => SPANS.get(query.span) ?? SPANS.get("");

// About what the style sheet leaves for a lane. It decides how fine the picture is, not where things go.
const laneWidth = () => Math.max(innerWidth > 760 ? Math.min(innerWidth, 1280) - 300 : innerWidth - 56, 200);

export function timeline(page) {
  const tools = searchTools(page.signal);
  const drawn = memo(picture);
  addEventListener("resize", page.refreshSoon, { signal: page.signal });
  return {
    title: "Timeline",
    section: "Timeline",
    async load(signal) {
      const list = await findTriggers(page.query, signal);
      if (!list.triggers.length) return list;
      const triggers = list.triggers.map((trigger) => trigger.slug).join();
      const buckets = Math.round(laneWidth() / 2 / PIXELS_PER_BUCKET);
      return {
        ...list,
        ...(await get("timeline", { triggers, hours: spanOf(page.query).hours, buckets }, signal)),
      };
    },
    changedBy: (event, { triggers }) => changesTriggers(event, page.query, triggers),
    head: () =>
      h(
        "header",
        { class: "head" },
        h(
          "div",
          null,
          heading("Timeline"),
          h("p", null, `The past and the coming ${spanOf(page.query).words}.`),
        ),
        segments("Span", "span", SPAN_CHOICES, page.query),
      ),
    render: (data) =>
      panel(
        "Triggers",
        tools(page.query),
        data.triggers.length ? drawn(data) : noTriggers(page.query),
        pager(page.query, data.next_page_token),
      ),
  };
}

/** Round times on the browser's clock, found by walking so that a change of offset does not shift them. */
function ticks(since, until) {
  const least = ((until - since) / 60_000) * (PIXELS_PER_TICK / laneWidth());
  const step = TICK_MINUTES.find((minutes) => minutes >= least) ?? TICK_MINUTES.at(-1);
  const found = [];
  for (let time = Math.ceil(since / (HOUR / 4)) * (HOUR / 4); time < until; time += HOUR / 4) {
    const minutes = time / 60_000 - new Date(time).getTimezoneOffset();
    if (minutes % step === 0) found.push({ time, midnight: minutes % 1440 === 0 });
  }
  return found;
}

function markLabel({ run_id, status, count, start, end }) {
  const seconds = (Date.parse(end) - Date.parse(start)) / 1000;
  if (count > 1) return `${plural(count, "run")} · ${STATUSES[status]}\nfrom ${exactTime(start)}`;
  const took = end && status !== "skipped" ? ` · ${duration(seconds)}` : "";
  return `#${run_id} · ${STATUSES[status]}${took}\n${exactTime(start)}`;
}

function picture(data) {
  const [since, now, until] = [data.since, data.now, data.until].map(Date.parse);
  const share = (time) => (100 * (Math.max(time, since) - since)) / (until - since);
  const at = (time) => ({ left: `${share(time).toFixed(3)}%` });

  const mark = (run, index, all) => {
    const start = Date.parse(run.start);
    // A skip is an instant. So are short runs that were merged: the time between them was not spent running.
    const point =
      run.status === "skipped" || (run.count > 1 && Date.parse(run.end) - start < (until - since) / 100);
    const end = point ? start : run.end ? Date.parse(run.end) : now;
    return h("a", {
      key: `${run.status} ${run.start}`, // the id changes as runs join it
      href: runHref(run.run_id),
      class: `mark is-${run.status}`,
      style: { ...at(start), width: `${(share(end) - share(start)).toFixed(3)}%` },
      tabindex: index === all.length - 1 ? 0 : -1,
      "aria-label": markLabel(run),
      "data-tip": true,
    });
  };
  const slot = (time) =>
    h("i", {
      class: "mark is-slot",
      style: at(Date.parse(time)),
      "aria-label": `Due ${dayAndTime(time)}`,
      "data-tip": true,
    });
  const lane = ({ marks, slots }, index) => {
    const trigger = data.triggers[index];
    const name = h(
      "a",
      { href: triggerHref(trigger.slug), class: "row-link", title: schedule(trigger) },
      trigger.name,
    );
    const next = slots.length ? `Next due ${dayAndTime(slots[0])}` : "Nothing is due";
    return h(
      "li",
      { key: trigger.slug, class: "lane row" },
      h("div", { class: "titled" }, name, trigger.status !== "active" && badge(trigger.status)),
      h(
        "div",
        { class: "track picture" },
        marks.map(mark),
        h("span", { role: "img", "aria-label": next }, slots.map(slot)),
      ),
    );
  };

  const all = ticks(since, until);
  const room = (100 * PIXELS_PER_LABEL) / laneWidth();
  const labelled = all.filter(({ time }) => {
    const fromNow = Math.abs(share(time) - 50);
    return fromNow > room && fromNow < 50 - room / 2;
  });
  const label = ({ time, midnight }) =>
    h(midnight ? "b" : "span", { style: at(time) }, (midnight ? weekday : clockTime)(time));
  const rule = ({ time, midnight }) => h("i", { class: midnight && "midnight", style: at(time) });
  return [
    h(
      "div",
      { class: "timeline" },
      h(
        "div",
        { class: "axis", "aria-hidden": "true" },
        h("div", null, labelled.map(label), h("b", { class: "now" }, "Now")),
      ),
      h("div", { class: "rules" }, all.map(rule), h("i", { class: "now" })),
      h("ul", null, data.lanes.map(lane)),
    ),
    legend({ ...STATUSES, slot: "Due" }),
  ];
}
