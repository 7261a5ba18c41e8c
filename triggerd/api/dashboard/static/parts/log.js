// A run's output, followed while it grows.

import { get, readText, request } from "../core/api.js";
import { h } from "../core/dom.js";
import { sleep, whileVisible } from "../core/pacing.js";
import { Tail } from "../core/tail.js";
import { terminalText } from "../core/terminal.js";
import { hasEnded } from "../core/words.js";
import { button, iconButton, panel } from "./layout.js";
import { toast } from "./overlays.js";
import { save } from "./text.js";

const DRAW_PAUSE = 80;
const RETRY_PAUSE = 1000;
const USUAL_COLUMNS = 120; // for guessing the height of long lines

export class Log {
  #tail = new Tail();
  #drawn = new WeakMap();
  #blocks = [];
  #complete = false;
  #atEnd = true;
  #scrollTop = 0;
  #drawTimer = null;

  constructor(run, { signal, redraw }) {
    this.run = run;
    this.redraw = redraw;
    whileVisible(signal, (visible) => this.#follow(visible));
  }

  async #follow(signal) {
    while (!this.#complete && !signal.aborted) {
      try {
        await this.#read(signal);
      } catch (error) {
        this.#complete = error.code === "NOT_FOUND"; // anything else is an outage, which the page reports
      }
      this.#drawSoon();
      if (!this.#complete) await sleep(RETRY_PAUSE, signal);
    }
  }

  // Always from the start: once a log is capped, an offset no longer names the same place.
  async #read(signal) {
    const [path, endedBefore, tail] = [`runs/${this.run.id}`, hasEnded(this.run), new Tail()];
    const query = { follow: true, format: "text", escapes: true };
    await readText(await request(`${path}/log`, { query, signal }), (text) => {
      tail.append(text);
      this.#tail = tail;
      this.#drawSoon();
    });
    // A daemon that stops also ends the stream.
    this.#complete = endedBefore || hasEnded((await get(path, {}, signal)).run);
  }

  #drawSoon() {
    this.#drawTimer ??= setTimeout(() => {
      this.#drawTimer = null;
      this.#blocks = this.#tail.blocks().map((block) => this.#block(block));
      this.redraw();
      if (this.#atEnd) this.#scrollToEnd();
    }, DRAW_PAUSE);
  }

  // Blocks out of sight have only a guessed height, so the end can move once more when they are laid out.
  #scrollToEnd(frames = 3) {
    const box = document.querySelector(`.log[data-run="${this.run.id}"]`);
    if (!box || !this.#atEnd) return;
    box.scrollTop = box.scrollHeight;
    this.#scrollTop = box.scrollTop; // so that only the reader's own scrolling ends the following
    if (frames) requestAnimationFrame(() => this.#scrollToEnd(frames - 1));
  }

  #onscroll = ({ target: { scrollTop, scrollHeight, clientHeight } }) => {
    const was = this.#atEnd;
    if (scrollHeight - scrollTop - clientHeight < 8) this.#atEnd = true;
    else if (scrollTop < this.#scrollTop) this.#atEnd = false;
    this.#scrollTop = scrollTop;
    if (was !== this.#atEnd) this.redraw();
  };

  #jump = () => {
    this.#atEnd = true;
    this.#drawSoon();
  };

  #download = async () => {
    try {
      save(`run-${this.run.id}.log`, await (await request(`runs/${this.run.id}/log`)).blob());
    } catch (error) {
      toast(`Could not download the log. ${error.message}`);
    }
  };

  #block(block) {
    if (!this.#drawn.has(block)) {
      const style = { "--lines": Math.max(block.lines, Math.ceil(block.text.length / USUAL_COLUMNS)) };
      this.#drawn.set(block, h("div", { key: block.id, style }, terminalText(block.text)));
    }
    return this.#drawn.get(block);
  }

  render(run) {
    this.run = run;
    const waiting = hasEnded(run) ? "Loading…" : "Waiting for output…";
    const blank = h(
      "p",
      { class: "muted" },
      this.#complete && !this.#drawTimer ? "This run printed nothing." : waiting,
    );
    const box = {
      class: this.#atEnd ? "log following" : "log",
      "data-run": run.id,
      tabindex: 0,
      role: "group",
      "aria-label": "Output of the run",
    };
    return panel(
      "Log",
      [
        !this.#atEnd && button("Jump to the end", null, this.#jump),
        this.#atEnd && run.status === "running" && h("span", { class: "muted" }, "Following"),
        iconButton("Download the log", "download", this.#download),
      ],
      this.#tail.cut &&
        h("p", { class: "cut" }, "This is the end of a long log. Download it to read the rest."),
      h("div", { ...box, onscroll: this.#onscroll }, this.#blocks.length ? this.#blocks : blank),
    );
  }
}
