// Workers on other machines, and what keeps their pools' runs waiting.

import { h } from "../core/dom.js";
import { count, plural, sentence } from "../core/format.js";
import { runHref } from "../core/route.js";
import { link, notice, panel, prose, table, time } from "./layout.js";
import { status } from "./status.js";

const MOST_RUNS = 8;
const STATES = {
  ready: ["completed", "Ready"],
  draining: ["paused", "Draining"],
  silent: ["warning", "Silent"],
  lost: ["failed", "Lost"],
  refused: ["failed", "Refused"],
};

const below = (content) => h("div", { class: "below" }, content);

export function clusterNotices(cluster) {
  if (!cluster) return null;
  const { url, problem } = cluster.broker;
  if (problem) return notice("failed", `The daemon cannot use the broker at ${url}`, prose(sentence(problem)));
  return cluster.pools
    .filter((pool) => !pool.workers)
    .map(({ name, queued }) =>
      notice("warning", `The pool ${name} has no worker`, `It has ${plural(queued, "run")} in line.`),
    );
}

export function workers(all) {
  const columns = { name: "Worker", state: "State", counts: "Slots and runs", last: "Last contact" };
  const cells = ({ name, state, pools, slots, runs, version, last_contact_at, problem }) => ({
    name: [h("b", null, name), below(`${pools.join(", ")} · ${version}`)],
    state: [status(...STATES[state]), problem && below(prose(sentence(problem)))],
    counts: [
      `${count(runs.length)} of ${count(slots)} busy`,
      below([runs.slice(0, MOST_RUNS).map((id) => [link(runHref(id), `#${id}`), " "]), runs.length > MOST_RUNS && "…"]),
    ],
    last: time(last_contact_at),
  });
  return panel(
    "Workers",
    null,
    table("connections", columns, all, (worker) => `${worker.name} ${all.indexOf(worker)}`, cells),
  );
}
