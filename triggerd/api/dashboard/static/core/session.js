// The bearer token. Any site can link here with a token of its own making, so a new one replaces the stored
// one only after the daemon has accepted it.

import { recall, remember } from "./storage.js";

let offered = null;

/** Sends "change" when the token in use may be another. */
export const session = Object.assign(new EventTarget(), { refused: false });

export const token = () => offered ?? recall("token");

const announce = () => session.dispatchEvent(new Event("change"));

/** Takes a token, or a whole link. */
export function offer(text) {
  const candidate = text.trim().replace(/^.*#token=/, "");
  session.refused = !/^[ -~]+$/.test(candidate); // anything else cannot be sent in a header
  offered = session.refused ? null : candidate;
  announce();
}

export function takeTokenFromAddress() {
  const { hash } = location;
  if (!hash.startsWith("#token=")) return;
  history.replaceState(null, "", "#/");
  offer(hash);
}

export function accepted(used) {
  if (used !== offered) return;
  remember("token", used);
  offered = null;
}

export function refused(used) {
  if (used === offered) offered = null;
  else if (used === recall("token")) remember("token", null);
  else return;
  session.refused = true;
  announce();
}

export function signOut() {
  offered = null;
  session.refused = false;
  remember("token", null);
  announce();
}

// Another tab has signed in or out.
addEventListener("storage", (event) => [null, "triggerd.token"].includes(event.key) && announce());
