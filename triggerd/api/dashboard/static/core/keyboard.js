// Keys that work on every view.

const STEPS = { j: 1, k: -1, ArrowRight: 1, ArrowLeft: -1 };

function step(candidates, from, by) {
  const all = [...candidates];
  all[all.indexOf(from) + by]?.focus();
}

export function listenForKeys() {
  addEventListener("keydown", (event) => {
    const { key, target } = event;
    if (event.ctrlKey || event.metaKey || event.altKey || target.closest?.("input, textarea, select, dialog"))
      return;
    const search = document.querySelector("input[type=search]");
    if (key === "/" && search) {
      search.focus();
      search.select();
    } else if (key === "j" || key === "k") {
      const current = target.closest?.(".row")?.querySelector(".row-link");
      step(document.querySelectorAll(".row-link"), current, STEPS[key]);
    } else if (key.startsWith("Arrow") && STEPS[key] && target.closest?.(".picture")) {
      // A picture is one stop for Tab, however many runs it shows.
      step(target.closest(".picture").querySelectorAll("a"), target, STEPS[key]);
    } else return;
    event.preventDefault();
  });
}
