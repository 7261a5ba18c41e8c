// A view's address is the fragment, as in #/triggers/backup?status=failed. The server never sees it, and
// it works under any path that a proxy puts the page at.

import { queryString } from "./api.js";

export function currentRoute() {
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/);
  return { path: `/${path.replace(/\/$/, "")}`, query: Object.fromEntries(new URLSearchParams(query)) };
}

export const href = (path, query = {}) => `#${path}${queryString(query)}`;
export const triggerHref = (slug, query) => href(`/triggers/${encodeURIComponent(slug)}`, query);
export const runHref = (id) => href(`/runs/${id}`);

/** Names this entry of the browser's history, so that going back can return to the same place in it. */
export function visitId() {
  if (!history.state?.visit) history.replaceState({ ...history.state, visit: Math.random() }, "");
  return history.state.visit;
}

/** The tokens of the pages before this one. The API only pages forwards. */
export const earlierPages = () => history.state?.earlierPages ?? [];

function show(changes, earlier, method) {
  const { path, query } = currentRoute();
  history[method]({ earlierPages: earlier }, "", href(path, { ...query, ...changes }));
  dispatchEvent(new HashChangeEvent("hashchange"));
}

/** Changes what a list is asked, which starts it again from its first page. */
export const refine = (changes) => show({ ...changes, page: null }, [], "replaceState");

export const turnTo = (page, earlier) => show({ page }, earlier, "pushState");
