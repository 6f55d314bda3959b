// A table that keeps its order and its length through updates.

import { button, fill, html, quiet } from "./dom.js";
import * as format from "./format.js";

const alphabet = new Intl.Collator(undefined, { numeric: true });

// A column has a `title` and a `cell`; with a `key` it can be sorted, and `isNumber` sets it to the right.
// The cell that opens a row is the first, unless a column `isLink`. A `label` stands in for the title in a wrapped row.
export class Table {
  #rows = [];
  #empty = "";
  #order = null;

  // With `wraps`, each row is a block of lines on a narrow screen, so that none of it is out of sight.
  constructor(name, columns, { page = 25, canGrow = true, onOpen = null, wraps = false } = {}) {
    Object.assign(this, { name, columns, page, canGrow, onOpen, shown: page });
    this.element = html("div", { class: wraps ? "table wraps" : "table" });
  }

  show(rows, empty = "None.") {
    [this.#rows, this.#empty] = [rows, empty];
    const left = rows.length - this.shown;
    if (!rows.length) fill(this.element, quiet(empty));
    else fill(this.element, this.#table(), left > 0 && this.canGrow && this.#more(left));
    return this.element;
  }

  #table() {
    const head = html("thead", {}, html("tr", {}, this.columns.map((column) => this.#heading(column))));
    const rows = this.#sorted().slice(0, this.shown);
    return html("table", { "aria-label": this.name }, head, html("tbody", {}, rows.map((row) => this.#row(row))));
  }

  #more(left) {
    const grow = () => {
      this.shown += 4 * this.page;
      this.show(this.#rows, this.#empty);
    };
    return button(`Show more (${format.number(left, 0)} left)`, grow, { "data-key": "more" });
  }

  #heading(column) {
    const way = this.#order?.title === column.title ? this.#order.way : 0;
    const sort = () => {
      this.#order = { title: column.title, way: way ? -way : column.isNumber ? -1 : 1 };
      this.show(this.#rows, this.#empty);
    };
    const sorted = way ? (way > 0 ? "ascending" : "descending") : null;
    const attributes = { scope: "col", class: column.isNumber && "number", "aria-sort": sorted, title: column.hint };
    return html("th", attributes, column.key && this.canGrow ? button(column.title, sort, { class: "plain" }) : column.title);
  }

  #row(row) {
    const cells = this.columns.map((column) => column.cell(row));
    const link = Math.max(this.columns.findIndex((column) => column.isLink), 0);
    if (this.onOpen) cells[link] = html("button", { type: "button", class: "link", "data-key": rowKey(row) }, cells[link]);
    const attributes = this.onOpen ? { class: "opens", onclick: () => this.onOpen(row) } : {};
    return html("tr", attributes, cells.map((cell, at) => html("td", { class: this.columns[at].isNumber && "number", "data-label": this.columns[at].label }, cell)));
  }

  #sorted() {
    const key = this.columns.find((column) => column.title === this.#order?.title)?.key;
    if (!key) return this.#rows;
    return this.#rows.toSorted((one, other) => {
      const [first, second] = [key(one), key(other)];
      if (first === null || second === null) return (first === null) - (second === null);
      return this.#order.way * (typeof first === "string" ? alphabet.compare(first, second) : first - second);
    });
  }
}

const rowKey = (row) => row.id ?? `${row.contingency} ${row.limit}`;

export const textColumn = (title, text, cell = text) => ({ title, cell, key: text });

export const numberColumn = (title, value, cell, hint) => ({
  title,
  hint,
  isNumber: true,
  key: (row) => value(row) ?? null,
  cell: (row) => cell(value(row), row),
});

// A row matches a search if each word is in one of its texts.
export function matcher(search) {
  const words = search.toLowerCase().split(/\s+/);
  return (...texts) => words.every((word) => texts.join(" ").toLowerCase().includes(word));
}

export const named = (name, id) => [name, id && id !== name && html("small", {}, ` ${id}`)];
