// What floats above a view: dialogs, passing messages and tips.

import { h, render } from "../core/dom.js";
import { button } from "./layout.js";

const TOAST_MILLISECONDS = 5000;

function layer(tag, className) {
  return document.body.appendChild(Object.assign(document.createElement(tag), { className }));
}

const toasts = layer("div", "toasts");
toasts.setAttribute("role", "status");
let toastTimer;

export function toast(text) {
  render(toasts, h("p", null, text));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => render(toasts), TOAST_MILLISECONDS);
}

/** A form in a dialog. It stays open, with what was typed, if `submit(fields)` throws. */
export function ask({ title, content, verb, dismiss = "Close", danger = false, submit }) {
  const dialog = layer("dialog", "");
  let busy = false;

  async function onsubmit(event) {
    event.preventDefault();
    if (busy) return;
    busy = true;
    draw();
    try {
      await submit(Object.fromEntries(new FormData(dialog.firstChild)));
      dialog.close();
    } catch (error) {
      busy = false;
      const doubt =
        error.code === "UNREACHABLE" ? " It may have acted even so: check before you try again." : "";
      draw(error.message + doubt);
    }
  }

  function onkeydown(event) {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) onsubmit(event);
  }

  function draw(problem) {
    const confirm = h(
      "button",
      { class: danger ? "danger" : "primary", "aria-disabled": String(busy) },
      verb,
    );
    const buttons = h(
      "footer",
      null,
      button(dismiss, null, () => dialog.close()),
      confirm,
    );
    const alert = h("p", { class: "problem", role: "alert" }, problem);
    render(dialog, h("form", { onsubmit, onkeydown }, h("h2", null, title), content, alert, buttons));
  }

  dialog.setAttribute("aria-label", title);
  dialog.onclose = () => dialog.remove();
  draw();
  dialog.showModal();
}

export function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
}

/** Shows the label of an element with `data-tip` while it is pointed at or focused. */
export function listenForTips() {
  const tip = Object.assign(layer("div", "tip"), { hidden: true, ariaHidden: "true" });
  const hide = () => (tip.hidden = true);
  const show = ({ target }) => {
    const owner = target.closest?.("[data-tip]");
    tip.hidden = !owner;
    if (!owner) return;
    tip.textContent = owner.getAttribute("aria-label");
    const box = owner.getBoundingClientRect();
    const room = document.documentElement.clientWidth - tip.offsetWidth - 8;
    const above = box.top - tip.offsetHeight - 6;
    tip.style.left = `${Math.max(8, Math.min(box.left + (box.width - tip.offsetWidth) / 2, room))}px`;
    tip.style.top = `${above < 8 ? box.bottom + 6 : above}px`;
  };
  for (const type of ["pointerover", "focusin"]) addEventListener(type, show);
  for (const type of ["focusout", "scroll", "hashchange", "click"]) addEventListener(type, hide);
  addEventListener("keydown", (event) => event.key === "Escape" && hide());
}
