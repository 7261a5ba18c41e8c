// Runs that wait for a person.

import { get } from "../core/api.js";
import { h } from "../core/dom.js";
import { count } from "../core/format.js";
import { approve, reject } from "./actions.js";
import { button, panel } from "./layout.js";
import { runTable } from "./run-list.js";
import { textBlock, textPanel } from "./text.js";

const MOST_LISTED = 10;

export const findApprovals = async (signal) => (await get("approvals", { page_size: MOST_LISTED }, signal)).runs;

export function approvalList(runs, total) {
  const note = total > runs.length && h("span", { class: "muted" }, `the first of ${count(total)}`);
  const list = runTable(runs, { withTrigger: true, describe: whatItIs });
  return runs.length > 0 && panel("Waiting for approval", note, list);
}

const whatItIs = ({ approval }) =>
  approval && (approval.about || approval.prompt || approval.commands.at(-1)?.argv.map(quoted).join(" "));

export const decisionButtons = (run, refresh) => [
  button("Reject", "cancelled", () => reject(run, refresh)),
  run.approval && button("Approve", "completed", () => approve(run, refresh), { class: "primary" }),
];

const quoted = (word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'"'"'`)}'`);

export function whatWouldRun({ id, approval }) {
  if (!approval) return null;
  const line = ({ agent, argv }) => `${approval.commands.length > 1 || agent ? `# ${agent ?? "command"}\n` : ""}${argv.map(quoted).join(" ")}`;
  return [
    approval.about && panel("Event", null, textBlock(approval.about)),
    panel("What will run", null, textBlock(approval.commands.map(line).join("\n"))),
    textPanel("Prompt to be given", approval.prompt, `run-${id}`),
  ];
}
