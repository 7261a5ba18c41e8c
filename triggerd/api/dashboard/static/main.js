// Starts the page, and starts it again whenever the token changes.

import { App } from "./app.js";
import { render } from "./core/dom.js";
import { listenForKeys } from "./core/keyboard.js";
import { session, takeTokenFromAddress, token } from "./core/session.js";
import { applyTheme } from "./core/theme.js";
import { closeDialogs, listenForTips } from "./parts/overlays.js";
import { signIn } from "./views/sign-in.js";

const root = Object.assign(document.createElement("div"), { id: "app" });
let life = null;

function start() {
  life?.abort();
  life = new AbortController();
  closeDialogs();
  if (token()) return void new App(root, life.signal);
  document.title = "Sign in · triggerd";
  root.className = "";
  render(root, signIn());
}

takeTokenFromAddress();
addEventListener("hashchange", takeTokenFromAddress);
session.addEventListener("change", start);
document.body.prepend(root);
history.scrollRestoration = "manual"; // the browser would restore it before the view has loaded
applyTheme();
listenForKeys();
listenForTips();
start();
