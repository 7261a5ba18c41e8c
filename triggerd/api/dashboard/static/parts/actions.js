// Everything that the page can change. Each is one call of the control API.

import { post, triggerPath } from "../core/api.js";
import { h } from "../core/dom.js";
import { may } from "../core/role.js";
import { runHref } from "../core/route.js";
import { button } from "./layout.js";
import { ask, toast } from "./overlays.js";

function field(label, hint, props) {
  return h("label", { class: "field" }, h("span", null, label, h("small", null, hint)), h("textarea", props));
}

// The input is passed on as it was typed, since parsing and writing it again would round large numbers.
function fireBody({ message, input }) {
  try {
    if (input.trim()) JSON.parse(input);
  } catch (error) {
    const hint = /[“”]/.test(input) ? "It has curly quotes; write straight ones." : error.message;
    throw new Error(`The input is not JSON. ${hint}`);
  }
  return `{"message": ${JSON.stringify(message.trim() ? message : null)}, "input": ${input.trim() || null}}`;
}

function fire(trigger) {
  ask({
    title: `Run ${trigger.name}`,
    verb: "Run",
    content: [
      h("p", null, "A run by hand ignores the pause, the filter, the gate and the budgets."),
      field("Message", "optional, given to the agent", { name: "message", rows: 3 }),
      field("Input", "optional, as JSON", { name: "input", rows: 4, class: "mono", spellcheck: "false" }),
    ],
    async submit(fields) {
      const { run, duplicate } = await post(`${triggerPath(trigger.slug)}/execute`, fireBody(fields));
      if (duplicate) toast(`That repeats run #${run.id}, so nothing new was started.`);
      location.hash = runHref(run.id);
    },
  });
}

async function change(trigger, verb, refresh) {
  try {
    await post(`${triggerPath(trigger.slug)}/${verb}`);
    toast(`${trigger.name} is ${verb}d.`);
    refresh();
  } catch (error) {
    toast(`Could not ${verb} ${trigger.name}. ${error.message}`);
  }
}

export function triggerButtons(trigger, refresh, kind) {
  if (trigger.status === "deleted" || !may("operate")) return null;
  const [label, iconName] = trigger.status === "paused" ? ["Resume", "active"] : ["Pause", "paused"];
  return [
    button(label, iconName, () => change(trigger, label.toLowerCase(), refresh), {
      "aria-label": `${label} ${trigger.name}`,
      class: "pause",
      disabled: !["active", "paused"].includes(trigger.status),
    }),
    button("Run now", "play", () => fire(trigger), { "aria-label": `Run now: ${trigger.name}`, class: kind }),
  ];
}

export function cancel(run, refresh) {
  const effect = run.status === "running" ? "Its processes are stopped" : "It leaves the queue";
  ask({
    title: `Cancel run #${run.id}?`,
    content: h("p", null, `${effect}, and it is not tried again. You can replay it later.`),
    verb: "Cancel run",
    dismiss: "Leave it",
    danger: true,
    submit: () => post(`runs/${run.id}/cancel`).then(refresh),
  });
}

export function approve(run, refresh) {
  const { version } = run.approval;
  ask({
    title: `Approve run #${run.id}?`,
    content: h("p", null, `${run.trigger} then runs what this page shows.`),
    verb: "Approve",
    submit: () => post(`runs/${run.id}/approve`, JSON.stringify({ version })).finally(refresh),
  });
}

export function reject(run, refresh) {
  ask({
    title: `Reject run #${run.id}?`,
    content: field("Why", "optional, kept as the run's summary", { name: "message", rows: 2 }),
    verb: "Reject",
    danger: true,
    submit: (fields) => post(`runs/${run.id}/reject`, JSON.stringify(fields)).then(refresh),
  });
}

export function replay(run) {
  ask({
    title: `Replay run #${run.id}?`,
    content: h(
      "p",
      null,
      `This starts a new run with the same input and today's definition of ${run.trigger}.`,
    ),
    verb: "Replay",
    async submit() {
      location.hash = runHref((await post(`runs/${run.id}/replay`)).run.id);
    },
  });
}
