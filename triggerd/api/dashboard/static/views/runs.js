import { h } from "../core/dom.js";
import { heading } from "../parts/layout.js";
import { findRuns, runHistory } from "../parts/run-list.js";

const INTRODUCTION = "Every fire of every trigger, the newest first.";

export function runs(page) {
  return {
    title: "Runs",
    section: "Runs",
    load: (signal) => findRuns("runs", page.query, signal),
    changedBy: (event) => event.type !== "run.step",
    head: () => h("header", { class: "head" }, h("div", null, heading("Runs"), h("p", null, INTRODUCTION))),
    render: (history) => runHistory(history, page.query, { withTrigger: true }),
  };
}
