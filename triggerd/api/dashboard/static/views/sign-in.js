import { h } from "../core/dom.js";
import { offer, session } from "../core/session.js";
import { heading, notice } from "../parts/layout.js";
import { logo } from "../parts/shell.js";
import { copyButton } from "../parts/text.js";

const COMMAND = "triggerctl dashboard";

function onsubmit(event) {
  event.preventDefault();
  offer(event.target.querySelector("input").value);
}

export function signIn() {
  const refusal = notice(
    "warning",
    "That link no longer works",
    "It has expired, or it is not this daemon's.",
  );
  return h(
    "main",
    { key: "sign-in", class: "sign-in" },
    logo,
    heading("Sign in to triggerd"),
    h("div", { role: "alert" }, session.refused && refusal),
    h("p", null, "Run this on the daemon's host, and open the link it prints."),
    h("div", { class: "copyable" }, h("code", null, COMMAND), copyButton("command", COMMAND)),
    h(
      "form",
      { onsubmit },
      h("label", { for: "link" }, "Or paste the link here"),
      h("input", { id: "link", type: "password", autocomplete: "off", required: true }),
      h("button", { class: "primary" }, "Sign in"),
    ),
  );
}
