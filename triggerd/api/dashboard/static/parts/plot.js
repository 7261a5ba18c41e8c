// A bar for each run, oldest first. One that did not complete wears its status's icon.

import { h } from "../core/dom.js";
import { dayAndTime, dollars, duration, elapsed } from "../core/format.js";
import { runHref } from "../core/route.js";
import { STATUSES } from "../core/words.js";
import { icon } from "./icons.js";
import { empty, panel } from "./layout.js";

export const PLOTTED_RUNS = 50;

// The axis is labelled at its top and half way up, so both must be round.
const ROUND_SECONDS = [20, 30, 60, 120, 240, 360, 600, 1200, 1800, 3600, 7200, 14400, 21600, 43200, 86400];

function roundUp(value) {
  const magnitude = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 4, 6, 8, 10].find((factor) => factor * magnitude >= value * 0.999) * magnitude;
}

function secondsAxis(most) {
  if (most <= 10) return roundUp(Math.max(most, 0.002));
  return ROUND_SECONDS.find((seconds) => seconds >= most) ?? roundUp(most / 86400) * 86400;
}

function plot(title, runs, { valueOf, words, axis, absent }) {
  const points = runs.map((run) => ({ run, value: valueOf(run) })).filter(({ value }) => value != null);
  if (!points.length) return panel(title, null, empty(...absent));
  points.reverse();
  const sorted = points.map(({ value }) => value).sort((one, other) => one - other);
  const median = (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
  const top = axis(sorted.at(-1));

  const bar = ({ run, value }, index) => {
    const label = `#${run.id} · ${STATUSES[run.status]} · ${words(value)}\n${dayAndTime(run.started_at)}`;
    const tabindex = index === points.length - 1 ? 0 : -1;
    return h(
      "a",
      {
        key: run.id,
        href: runHref(run.id),
        class: `is-${run.status}`,
        tabindex,
        "aria-label": label,
        "data-tip": true,
      },
      h(
        "i",
        { style: { height: `${(100 * value) / top}%` } },
        run.status !== "completed" && icon(run.status),
      ),
    );
  };
  const labels = (kind, texts) =>
    h(
      "div",
      { class: kind },
      texts.map((text) => h("span", null, text)),
    );
  const ends = [points[0], ...points.slice(1).slice(-1)].map(({ run }) => dayAndTime(run.started_at));
  return panel(
    title,
    h("span", { class: "muted" }, `median ${words(median)} · most ${words(sorted.at(-1))}`),
    h(
      "div",
      { class: "plot" },
      labels("plot-values", [words(top), words(top / 2), "0"]),
      h("div", { class: "plot-bars picture" }, points.map(bar)),
      labels("plot-times", ends),
    ),
  );
}

export const durationPlot = (runs) =>
  plot("Duration", runs, {
    valueOf: elapsed,
    words: duration,
    axis: secondsAxis,
    absent: ["Nothing to plot yet", "Each run that ends adds a bar."],
  });

export const costPlot = (runs) =>
  plot("Cost", runs, {
    valueOf: (run) => (run.started_at ? run.cost_usd : null),
    words: dollars,
    axis: (most) => roundUp(most || 0.02),
    absent: ["No cost reported", "Presets report it, and any job can in its result file."],
  });
