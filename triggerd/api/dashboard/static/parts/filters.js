// Controls that narrow and page a list. Their state is the address's query.

import { h } from "../core/dom.js";
import { earlierPages, refine, turnTo } from "../core/route.js";
import { button } from "./layout.js";

/** `choices` are pairs of a value and its words. The empty value is the default. */
export function segments(label, name, choices, query) {
  const one = ([value, words]) =>
    button(words, null, () => refine({ [name]: value }), {
      "aria-pressed": String(value === (query[name] ?? "")),
    });
  return h("div", { class: "segments", role: "group", "aria-label": label }, choices.map(one));
}

export function select(label, name, choices, query) {
  const onchange = (event) => refine({ [name]: event.target.value });
  const options = choices.map(([value, words]) => h("option", { value }, words));
  return h("select", { "aria-label": label, value: query[name] ?? "", onchange }, options);
}

export function pager(query, nextToken, [back, forth] = ["Previous", "Next"]) {
  if (!query.page && !nextToken) return null;
  const earlier = earlierPages();
  const placeKnown = !query.page || earlier[0] === ""; // not so for an address that was passed on
  const turn = (label, possible, page, before) => {
    const onclick = ({ currentTarget }) => {
      if (!possible) return;
      turnTo(page, before);
      const list = currentTarget.closest(".panel");
      if (list.getBoundingClientRect().top < 0) list.scrollIntoView();
    };
    return button(label, null, onclick, { "aria-disabled": String(!possible) });
  };
  return h(
    "nav",
    { class: "pager", "aria-label": "Pages" },
    h("span", null, placeKnown && `Page ${earlier.length + 1}`),
    turn(query.page && !earlier.length ? "First" : back, query.page, earlier.at(-1), earlier.slice(0, -1)),
    turn(forth, nextToken, nextToken, [...earlier, query.page ?? ""]),
  );
}
