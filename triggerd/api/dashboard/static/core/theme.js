// Light or dark: the system's choice, until the user makes another.

import { recall, remember } from "./storage.js";

const systemTheme = () => (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");

export const otherTheme = () => ((recall("theme") ?? systemTheme()) === "dark" ? "light" : "dark");

export function applyTheme() {
  document.documentElement.dataset.theme = recall("theme") ?? "system";
}

export function switchTheme() {
  remember("theme", otherTheme() === systemTheme() ? null : otherTheme());
  applyTheme();
}
