// The N-1 table: each contingency and monitored element that is near or over its limit.

import { Pending, button, card, fill, html, labelled, options, quiet } from "./dom.js";
import { downloadButton } from "./download.js";
import * as format from "./format.js";
import { showPicker } from "./picker.js";
import { reserveWords } from "./readings.js";
import { Table, matcher, named, numberColumn, textColumn } from "./table.js";
import { levelColumn, lostLoad, reaches, verdictLine } from "./verdict.js";

const PAGE = 1000;
const FILTERS = [["none", "All"], ["advisory", "Advisory or worse"], ["warning", "Warning or worse"], ["critical", "Critical or unknown"]];

const isReserve = (row) => row.limit.startsWith("reserve:");
const orDash = (show) => (value, row) => (value === null ? "–" : show(value, row));
const quantity = orDash((value, row) => (isReserve(row) ? reserveWords(value) : format.amount(value, row.unit, format.digitsApart(row.value, row.limit_value, row.unit))));

const COLUMNS = [
  levelColumn,
  textColumn("Contingency", (row) => row.contingency_name, (row) => named(row.contingency_name, row.contingency !== "base" && row.contingency)),
  textColumn("Element", (row) => row.name, (row) => [named(row.name, row.value !== null && row.limit), row.cause && html("small", { class: "cause" }, format.sentence(row.cause))]),
  numberColumn("Before", (row) => row.base_value, quantity, "In the intact grid"),
  numberColumn("After", (row) => row.value, quantity, "After the contingency, at the forecast"),
  numberColumn("Limit", (row) => (isReserve(row) ? null : row.limit_value), (limit, row) => [/^[pqv]min:/.test(row.limit) && "min. ", quantity(limit, row)]),
  numberColumn("Loading", (row) => row.loading_percent, orDash(format.loading), "Of the rating that holds after the contingency"),
  numberColumn("Probability", (row) => row.probability, orDash(format.percent), "That the limit is exceeded, given the contingency"),
];

export function n1View(shell) {
  let [subject, found, pages] = [null, null, 1];
  const [picker, verdict, part] = [html("div", { class: "controls" }), html("div", {}), html("div", { class: "controls" })];
  const search = html("input", { type: "search", placeholder: "A name or an id", oninput: () => show() });
  const least = html("select", { onchange: () => show() }, options(FILTERS));
  const table = new Table("N-1 table", COLUMNS);
  const pending = new Pending(part, table.element);
  const download = (text, ending) => downloadButton(text, () =>
    [`n1-${subject.query.plan}-${subject.run}.${ending}`, shell.source.file(subject.run, `n1-table.${ending}`, subject.query)]);
  const element = html("div", { class: "stack" }, picker, verdict,
    card("Contingencies and the elements that are near or over their limits",
      html("div", { class: "controls" }, labelled("Search", search), labelled("Show", least), shell.source.isLive && [download("Download CSV", "csv"), download("Download workbook", "xlsx")]),
      pending.element));

  function show() {
    if (!found) return;
    const matches = matcher(search.value);
    const wanted = found.items.filter((row) => reaches(row.level, least.value) && matches(row.contingency_name, row.contingency, row.name, row.limit));
    table.show(wanted, found.items.length ? "No row matches." : "No element is near its limit.");
    const more = () => {
      pages += 1;
      update();
    };
    fill(part, found.next !== null && [
      quiet(`Only the worst ${format.number(found.items.length, 0)} of ${format.count(found.total, "row")} are here to sort and search. ${shell.source.isLive ? "The downloads have" : "The result has"} all.`),
      shell.source.isLive && button("Load more rows", more),
    ]);
  }

  async function ask(asked) {
    let all = await asked.ask("n1-table", { limit: PAGE });
    for (let page = 1; page < pages && all.next !== null; page += 1) {
      const later = await asked.ask("n1-table", { limit: PAGE, cursor: all.next });
      all = { ...later, items: [...all.items, ...later.items] };
    }
    return all;
  }

  function update() {
    const asked = (subject = shell.focus);
    showPicker(picker, shell);
    fill(verdict, html("p", {}, verdictLine(asked.step)), lostLoad(asked.step));
    pending.load(() => ask(asked), (answer) => {
      found = answer;
      show();
    });
  }
  return { id: "n1", title: "N-1", element, update };
}
