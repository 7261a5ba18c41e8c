// Line drawings on a 16 by 16 grid. Each status has a shape of its own.

import { h } from "../core/dom.js";

const RING = "M8 1.75a6.25 6.25 0 1 0 0 12.5a6.25 6.25 0 0 0 0-12.5z";
const PATHS = {
  completed: `${RING}M5.4 8.2l1.8 1.8l3.4-3.7`,
  failed: "M5.4 1.75h5.2l3.65 3.65v5.2l-3.65 3.65H5.4L1.75 10.6V5.4zM6 6l4 4M10 6l-4 4",
  timed_out: "M3.5 1.75h9M3.5 14.25h9M4.75 1.75v2.5L8 8l3.25-3.75v-2.5M4.75 14.25v-2.5L8 8l3.25 3.75v2.5",
  interrupted: "M9 1.5L3 9h4.5L7 14.5L13 7H8.5z",
  cancelled: `${RING}M3.7 12.3l8.6-8.6`,
  skipped: "M3 4l4 4l-4 4M9 4l4 4l-4 4",
  running: "M8 1.75A6.25 6.25 0 1 1 1.75 8",
  queued: `${RING}M8 4.75V8l2.25 1.5`,
  active: `${RING}M8 6.9a1.1 1.1 0 1 0 0 2.2a1.1 1.1 0 0 0 0-2.2z`,
  paused: "M5.5 3.5v9M10.5 3.5v9",
  disabled: `${RING}M5.25 8h5.5`,
  finished: "M3.5 14.25V2.5h9l-2 3.25l2 3.25h-9",
  deleted: "M2.5 4.25h11M6 4.25v-2h4v2M4 4.25l.6 9.5h6.8l.6-9.5",
  warning: "M8 2L1.5 13.5h13zM8 6.5v3M8 11.5v.01",
  play: "M4.75 3v10l8-5z",
  replay: "M2.5 2.75v3.5H6M2.9 6.25A5.5 5.5 0 1 1 2.7 9.5",
  search: "M7 2.25a4.75 4.75 0 1 0 0 9.5a4.75 4.75 0 0 0 0-9.5zM10.5 10.5l3.5 3.5",
  copy: "M5.75 5.75h8v8h-8zM10.25 3.5V2.25h-8v8H3.5",
  download: "M8 2.25v8M4.75 7.25L8 10.5l3.25-3.25M2.75 13.5h10.5",
  light:
    "M8 5.25a2.75 2.75 0 1 0 0 5.5a2.75 2.75 0 0 0 0-5.5zM8 1.25v1.25M8 13.5v1.25M1.25 8H2.5M13.5 8h1.25" +
    "M3.2 3.2l.9.9M11.9 11.9l.9.9M3.2 12.8l.9-.9M11.9 4.1l.9-.9",
  dark: "M13.75 9.5A6 6 0 1 1 6.5 2.25a5 5 0 0 0 7.25 7.25z",
  leave: "M6 2.25H2.75v11.5H6M10.5 4.75L13.75 8l-3.25 3.25M13.5 8H6.25",
};

const ICONS = Object.fromEntries(
  Object.entries(PATHS).map(([name, d]) => [
    name,
    h("svg", { class: `icon icon-${name}`, viewBox: "0 0 16 16", "aria-hidden": "true" }, h("path", { d })),
  ]),
);

export const icon = (name) => ICONS[name];
