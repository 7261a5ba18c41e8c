// What surrounds every view: the bar at the top, notices about the daemon, and the foot.

import { h } from "../core/dom.js";
import { exactTime, sentence, zone } from "../core/format.js";
import { href } from "../core/route.js";
import { signOut } from "../core/session.js";
import { otherTheme, switchTheme } from "../core/theme.js";
import { lacksRunner } from "../core/words.js";
import { button, iconButton, notice, prose } from "./layout.js";
import { status as statusWords } from "./status.js";

const SECTIONS = { Overview: "/", Timeline: "/timeline", Runs: "/runs" };
const STREAM_STATES = {
  connecting: ["queued", "Connecting"],
  live: ["active", "Live"],
  lost: ["warning", "Offline"],
};

export const logo = h("img", { src: "static/icon.svg", alt: "", width: 22, height: 22 });

function bar(section, stream, redraw) {
  const tab = ([name, path]) =>
    h("a", { href: href(path), "aria-current": name === section && "page" }, name);
  const changeTheme = () => {
    switchTheme();
    redraw();
  };
  return h(
    "header",
    { class: "bar" },
    button("Skip to the content", null, () => document.querySelector("main").focus(), { class: "skip" }),
    h("a", { class: "brand", href: href("/"), "aria-label": "triggerd" }, logo, h("span", null, "triggerd")),
    h("nav", { "aria-label": "Views" }, Object.entries(SECTIONS).map(tab)),
    h("span", { class: "stream" }, statusWords(...STREAM_STATES[stream.state])),
    iconButton(`Use the ${otherTheme()} theme`, otherTheme(), changeTheme),
    iconButton("Sign out", "leave", signOut),
  );
}

function notices({ state, since, error }, status) {
  if (state === "lost" && error.code === "UNREACHABLE") {
    const advice = `This is how things stood at ${exactTime(since)}. The page keeps trying, and catches up by itself.`;
    return notice("warning", "The daemon is unreachable", advice);
  }
  const remedy = "Nothing fires. Set `enabled = true` under `[daemon]`, then run `triggerctl reload`.";
  return [
    state === "lost" && notice("warning", "Live updates have stopped", sentence(error.message)),
    status &&
      lacksRunner(status) &&
      notice("failed", "No runner takes new runs", "They wait for one. Run triggerctl doctor to see why."),
    status?.store_error && notice("failed", "The daemon cannot store anything", sentence(status.store_error)),
    status?.triggers_enabled === false && notice("paused", "Triggers are switched off", prose(remedy)),
  ];
}

function foot(status) {
  const keys = [h("kbd", null, "/"), " search ", h("kbd", null, "j"), h("kbd", null, "k"), " rows"];
  return h(
    "footer",
    { class: "foot" },
    status && [h("span", null, `triggerd ${status.version}`), h("span", null, status.config)],
    status && h("span", null, `Role: ${status.role}`),
    h("span", null, `Times are in ${zone}`),
    h("span", { class: "shortcuts" }, keys),
  );
}

export function shell({ section, stream, status, redraw }, content) {
  return [
    bar(section, stream, redraw),
    h("div", { class: "notices", role: "alert" }, notices(stream, status)),
    content,
    foot(status),
  ];
}
