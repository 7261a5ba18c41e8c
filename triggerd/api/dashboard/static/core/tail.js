// The end of a text that keeps growing, in blocks. A full block never changes, so it is drawn only once.

export const MOST_LINES = 10_000;
const MOST_CHARACTERS = 2 ** 20;
const BLOCK_LINES = 100;
const BLOCK_CHARACTERS = 2 ** 14;

export class Tail {
  cut = false; // the start has been dropped
  #full = [];
  #rest = "";
  #made = 0;

  append(text) {
    this.#rest += text;
    if (this.#rest.length > 2 * MOST_CHARACTERS) {
      this.#rest = this.#rest.slice(-MOST_CHARACTERS);
      this.#full = [];
      this.cut = true;
    }
  }

  /** Each has an `id`, its `text` and a count of `lines`. Cutting waits until here, as most of a flood is never seen. */
  blocks() {
    let open = this.#firstBlock();
    for (; open.text.length < this.#rest.length; open = this.#firstBlock()) {
      this.#full.push(open);
      this.#rest = this.#rest.slice(open.text.length);
      this.#made++;
    }
    let { lines } = open;
    let characters = open.text.length;
    const lastDropped = this.#full.findLastIndex(
      (block) => (lines += block.lines) > MOST_LINES || (characters += block.text.length) > MOST_CHARACTERS,
    );
    this.cut ||= lastDropped >= 0;
    this.#full.splice(0, lastDropped + 1);
    return open.text ? [...this.#full, open] : [];
  }

  #firstBlock() {
    const window = this.#rest.slice(0, BLOCK_CHARACTERS);
    let end = 0;
    let lines = 0;
    for (let at; lines < BLOCK_LINES && (at = window.indexOf("\n", end)) >= 0; lines++) end = at + 1;
    if (lines < BLOCK_LINES && window.length === this.#rest.length) end = window.length;
    // A line longer than a block is broken, but not inside a character.
    end ||= window.length - Number(/[\ud800-\udbff]$/.test(window));
    return { id: this.#made, text: window.slice(0, end), lines: Math.max(lines, 1) };
  }
}
