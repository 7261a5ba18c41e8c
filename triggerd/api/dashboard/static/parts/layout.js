// The pieces that views are laid out with.

import { h } from "../core/dom.js";
import { fullTime, relative } from "../core/format.js";
import { icon } from "./icons.js";

export const nothing = h("span", { class: "faint" }, "–");
export const code = (text) => h("code", null, text);
export const link = (href, ...text) => h("a", { href }, text);
export const heading = (...text) => h("h1", { tabindex: -1 }, text);

/** Messages set commands and keys between backticks. */
export const prose = (text) => text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? code(part) : part));

export function time(instant, words = relative) {
  return instant ? h("time", { datetime: instant, title: fullTime(instant) }, words(instant)) : nothing;
}

export function button(label, iconName, onclick, props = {}) {
  return h("button", { type: "button", onclick, ...props }, iconName && icon(iconName), label);
}

export function iconButton(label, iconName, onclick) {
  return button(null, iconName, onclick, { class: "quiet", "aria-label": label, "data-tip": true });
}

export function panel(title, tools, ...content) {
  const header = h("header", null, h("h2", null, title), h("div", { class: "tools" }, tools));
  return h("section", { class: "panel", "aria-label": title }, header, content);
}

export function notice(kind, title, ...details) {
  const lines = details
    .filter(Boolean)
    .map((detail) => (detail.tag === "ul" ? detail : h("p", null, detail)));
  return h(
    "div",
    { class: `notice is-${kind}` },
    icon(kind),
    h("div", null, h("strong", null, title), lines),
  );
}

export function empty(title, ...advice) {
  return h("div", { class: "empty" }, h("strong", null, title), h("p", null, advice));
}

/** Pairs of a name and a value; those with no value are left out. */
export function facts(pairs, kind = "") {
  const given = pairs.filter(([, value]) => value != null && value !== false);
  const rows = given.map(([name, value]) =>
    h("div", { key: name }, h("dt", null, name), h("dd", null, value)),
  );
  return h("dl", { class: `facts ${kind}` }, rows);
}

/** Each is a name, a figure and a line below it. */
export function figures(...entries) {
  const tile = ([name, figure, note]) =>
    h(
      "div",
      null,
      h("dt", null, name),
      h("dd", { class: "figure" }, figure),
      h("dd", { class: "note" }, note),
    );
  return h("dl", { class: "figures" }, entries.filter(Boolean).map(tile));
}

/** `columns` maps each column's class to its heading; `cells(item)` maps the same classes to content. */
export function table(kind, columns, items, keyOf, cells) {
  const names = Object.keys(columns);
  const row = (item) => {
    const content = cells(item);
    return h(
      "tr",
      { key: keyOf(item), class: "row" },
      names.map((name) => h("td", { class: name }, content[name])),
    );
  };
  const head = h(
    "tr",
    null,
    names.map((name) => h("th", { class: name, scope: "col" }, columns[name])),
  );
  return h("table", { class: kind }, h("thead", null, head), h("tbody", null, items.map(row)));
}

export function crumbs(...links) {
  return h("nav", { class: "crumbs", "aria-label": "Breadcrumbs" }, links);
}
