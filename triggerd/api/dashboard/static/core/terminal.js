// Turns what a program wrote for a terminal into text: its basic colours stay, and other escapes go.

import { h } from "./dom.js";

const STYLE = /\x1b\[([\d;]*)m/;
const OTHER_ESCAPES =
  /\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)?|\x1b\[[0-?]*[ -/]*[@-~]?|\x1b[ -/]*[0-~]?|[\x00-\x08\x0b-\x1f\x7f]/g;
const COLOURS = [null, "red", "green", "yellow", "blue", "magenta", "cyan", null];
const MOST_STYLES = 1000; // in one piece of text; past that, an element for each would slow the page

// A progress bar draws over itself, and only its last state counts.
function lastDrawn(line) {
  return line.split("\r").findLast(Boolean) ?? "";
}

function restyle(style, parameters) {
  const codes = parameters.split(";").map(Number);
  for (let index = 0; index < codes.length; index++) {
    const code = codes[index];
    if (code === 0) style.colour = style.weight = null;
    else if (code === 1 || code === 2 || code === 22) style.weight = { 1: "bold", 2: "faint" }[code];
    else if ((code >= 30 && code <= 39) || (code >= 90 && code <= 97)) style.colour = COLOURS[code % 10];
    if (code === 38 || code === 48) index += codes[index + 1] === 5 ? 2 : 4; // a palette's or an RGB colour
  }
}

export function terminalText(raw) {
  const text = raw.includes("\r") ? raw.split("\n").map(lastDrawn).join("\n") : raw;
  const pieces = text.split(STYLE);
  if (pieces.length > 2 * MOST_STYLES) return text.replace(OTHER_ESCAPES, "");
  const style = {};
  return pieces.flatMap((piece, index) => {
    if (index % 2) restyle(style, piece);
    if (index % 2 || !piece) return [];
    const plain = piece.replace(OTHER_ESCAPES, "");
    const names = [style.colour, style.weight].filter(Boolean).map((name) => `ansi-${name}`);
    return names.length ? h("span", { class: names.join(" ") }, plain) : plain;
  });
}
