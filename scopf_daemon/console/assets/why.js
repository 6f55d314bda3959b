// The worst pairs, and the outages that have no solution or split the grid.

import { Pending, card, fill, html, labelled, options, quiet, setText } from "./dom.js";
import * as format from "./format.js";
import { showPicker } from "./picker.js";
import { noPairs, pairColumns, troubleTable, withOthers } from "./risk_tables.js";
import { Table, matcher, named, numberColumn, textColumn } from "./table.js";
import { BREACH_RATIO, verdictLine } from "./verdict.js";

const FILTERS = {
  all: ["All", () => true],
  breaches: ["Over budget", (pair) => pair.is_breach],
  priced: ["With a shadow price", (pair) => pair.shadow_price !== null],
  intact: ["In the intact grid", (pair) => pair.contingency === "base"],
  outage: ["After an outage", (pair) => pair.contingency !== "base"],
};

export function whyView(shell) {
  let [focus, risks] = [null, null];
  const [picker, verdict, cut] = [html("div", { class: "controls" }), html("p", {}), html("p", { class: "quiet" })];
  const search = html("input", { type: "search", placeholder: "A name or an id", oninput: () => show() });
  const kind = html("select", { onchange: () => show() }, options([["", "All"], ...Object.entries(format.KIND_NAMES)]));
  const filter = html("select", { onchange: () => show() }, options(Object.entries(FILTERS).map(([key, [name]]) => [key, name])));
  const pairs = new Table("Pairs", pairColumns(() => focus.step.weighting), { page: 12, onOpen: (pair) => shell.pair.open(focus, pair) });
  const shed = new Table("Load shed", [
    textColumn("Bus", (one) => one.name, (one) => named(one.name, one.bus)),
    numberColumn("Load", (one) => one.mw, (mw) => format.amount(mw, "MW")),
  ], { page: 10 });
  const [troubles, analysis, shedCard] = [troubleTable((one) => focus.step.why_unsolved[one.id]), new Pending(), card("Load that is shed or cut off", shed.element)];
  const element = html("div", { class: "stack" }, picker, verdict,
    card("The worst pairs of a limit and an outage",
      html("div", { class: "controls" }, labelled("Search", search), labelled("Kind", kind), labelled("Show", filter)), analysis.element, pairs.element, cut,
      quiet(`Budget use is risk over budget. A breach starts above ${format.use(BREACH_RATIO)}, and its level goes by its physical size.`)),
    card("Outages with no solution, or that split the grid", troubles.element), shedCard);

  function show() {
    const { step } = focus;
    const matches = matcher(search.value);
    const all = withOthers(step, risks);
    const wanted = all.filter((pair) => matches(pair.limit_name, pair.limit, pair.contingency_name, pair.contingency) && [pair.kind, ""].includes(kind.value) && FILTERS[filter.value][1](pair));
    pairs.show(wanted, all.length ? "No pair matches." : noPairs(step));
    const listed = step.pairs.filter((pair) => pair.is_breach).length;
    setText(cut, listed < step.breach_count ? `These are the worst ${listed} of ${format.count(step.breach_count, "breach", "breaches")}; the result has all.` : "");
    troubles.show(step.troubles.filter((one) => matches(one.name, one.id)), step.troubles.length ? "No outage matches." : step.level === "unknown" ? noPairs(step) : "None.");
    shedCard.hidden = !step.shed.length;
    shed.show(step.shed);
  }

  function update() {
    const subject = (focus = shell.focus);
    risks = null;
    showPicker(picker, shell);
    fill(verdict, verdictLine(focus.step));
    show();
    analysis.load(async () => (subject.step.status === "failed" ? null : subject.ask("risks", { contingency: "any" })), (found) => {
      if (subject !== focus || !found) return;
      risks = found;
      show();
    });
  }
  return { id: "why", title: "Why", element, update };
}
