// Text and JSON of any size: showing, copying and saving it.

import { h } from "../core/dom.js";
import { count } from "../core/format.js";
import { iconButton, panel } from "./layout.js";
import { toast } from "./overlays.js";

const MOST_SHOWN = 50_000;

export const asText = (value) => (typeof value === "string" ? value : JSON.stringify(value, null, 2));

export function save(name, content) {
  const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** Browsers offer the clipboard only over HTTPS and on loopback. */
export function copyButton(what, text) {
  const copy = () =>
    navigator.clipboard.writeText(text).then(
      () => toast(`Copied the ${what}.`),
      () => toast("The browser refused the clipboard. Select the text to copy it."),
    );
  return navigator.clipboard && iconButton(`Copy the ${what}`, "copy", copy);
}

export function textBlock(text) {
  const note = `The first ${count(MOST_SHOWN)} of ${count(text.length)} characters.`;
  return [
    text.length > MOST_SHOWN && h("p", { class: "cut" }, note),
    h("pre", { class: "text", tabindex: 0 }, text.slice(0, MOST_SHOWN)),
  ];
}

export function textPanel(title, value, fileStem) {
  if (value == null || value === "") return null;
  const [what, text] = [title.toLowerCase(), asText(value)];
  const name = `${fileStem}-${what}.${typeof value === "string" ? "txt" : "json"}`;
  const download = iconButton(`Download the ${what}`, "download", () => save(name, text));
  return panel(title, [copyButton(what, text), download], textBlock(text));
}
