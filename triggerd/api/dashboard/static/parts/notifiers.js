// The overview's table of notifiers, and its notice of overdue triggers.

import { post } from "../core/api.js";
import { h } from "../core/dom.js";
import { count, plural, sentence } from "../core/format.js";
import { may } from "../core/role.js";
import { href, triggerHref } from "../core/route.js";
import { button, link, notice, panel, prose, table, time } from "./layout.js";
import { toast } from "./overlays.js";
import { status } from "./status.js";

const MOST_OVERDUE = 5;

const below = (content) => h("div", { class: "below" }, content);

export function overdueNotice(slugs) {
  if (!slugs.length) return null;
  const links = slugs.slice(0, MOST_OVERDUE).map((slug, at) => [at > 0 && ", ", link(triggerHref(slug), slug)]);
  const more = slugs.length - MOST_OVERDUE;
  const rest = more > 0 && [" and ", link(href("/", { show: "overdue" }), `${count(more)} more`)];
  return notice("warning", plural(slugs.length, "overdue trigger"), h("p", null, links, rest));
}

async function sendTest(name, refresh) {
  toast(`Sending a test through ${name}…`);
  try {
    await post(`notifiers/${encodeURIComponent(name)}/test`);
    toast(`Sent a test through ${name}.`);
  } catch (error) {
    toast(error.message);
  }
  refresh();
}

function state({ error, last_sent_at }) {
  if (error) return [status("warning", "Cannot send"), below(prose(sentence(error)))];
  return last_sent_at ? status("completed", "Working") : status("queued", "Not tried yet");
}

export function notifiers(all, refresh) {
  const columns = {
    name: "Notifier",
    state: "State",
    counts: "Messages since the start",
    actions: h("span", { class: "unseen" }, "Actions"),
  };
  const cells = (notifier) => {
    const { name, sent, waiting, last_sent_at: last } = notifier;
    const label = { "aria-label": `Send a test: ${name}` };
    return {
      name: [h("b", null, name), notifier.default && below("The daemon's, and the default")],
      state: state(notifier),
      counts: [`${count(sent)} sent · ${count(waiting)} waiting`, last && below(["Last ", time(last)])],
      actions: may("operate") && button("Send a test", null, () => sendTest(name, refresh), label),
    };
  };
  return panel(
    "Notifiers",
    null,
    table("connections notifiers", columns, all, (notifier) => notifier.name, cells),
  );
}
