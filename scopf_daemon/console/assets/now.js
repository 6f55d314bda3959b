// The level, the sentence and the remedy of the standing plan, with the recommended plan beside them.

import { outlookTable } from "./ahead.js";
import { button, card, fill, html, quiet, setText } from "./dom.js";
import * as format from "./format.js";
import { subjectWords } from "./picker.js";
import { worstFirst } from "./readings.js";
import { remedyCard } from "./remedy.js";
import { briefPairColumns, noPairs } from "./risk_tables.js";
import { Table } from "./table.js";
import { noRedispatch, redispatchWords } from "./to_do.js";
import { LEVEL_NAMES, levelWords, lostLoad, worstStep } from "./verdict.js";
import { RiskMap } from "./where.js";

const ROWS = 4;

export function nowView(shell) {
  let focus;
  const [first, second, remedy, ahead, notes] = ["lead", "lead", "lead", null, null].map((name) => html("div", { class: name }));
  const [whyOf, whereOf, redispatch] = [html("small", {}), html("small", {}), quiet("")];
  const pairs = new Table("The worst pairs", briefPairColumns(), { page: ROWS, canGrow: false, wraps: true, onOpen: (pair) => shell.pair.open(focus, pair) });
  const map = new RiskMap(shell);
  const link = (text, view) => button(text, () => shell.choose({ view }), { class: "link", "data-key": `to ${view}` });
  const aheadCard = card(link("Ahead", "ahead"), ahead);
  const toDo = card(link("Full redispatch", "to-do"), redispatch);
  const element = html("div", { class: "now columns" },
    html("div", { class: "stack" }, first, remedy, card([link("Why", "why"), " ", whyOf], pairs.element), toDo, notes),
    html("div", { class: "stack" }, second, aheadCard, card([link("Where", "where"), " ", whereOf], map.element)));

  function update() {
    const { overview } = shell;
    const [standing, recommended] = overview.plans;
    focus = shell.focus;
    fill(first, tile(shell, standing));
    fill(second, recommended && tile(shell, recommended, standing));
    fill(remedy, remedyCard(shell));
    for (const place of [whyOf, whereOf]) setText(place, subjectWords(focus));
    pairs.show(worstFirst(focus.step.pairs), focus.step.level === "none" ? "No limit is over its budget." : noPairs(focus.step));
    toDo.hidden = !recommended;
    const changes = overview.redispatch?.changes.length;
    setText(redispatch, overview.redispatch ? `${changes ? `The recommended plan has ${format.count(changes, "change")}. ` : ""}${redispatchWords(overview)}` : noRedispatch(overview));
    aheadCard.hidden = !(recommended?.steps.length > 1);
    fill(ahead, !aheadCard.hidden && outlookTable(shell, recommended));
    const remarks = [overview.missed_deadline && "The deadline cut this cycle short, so a better plan may exist.", ...focus.step.notes].filter(Boolean);
    fill(notes, remarks.length > 0 && card("Notes", html("ul", {}, remarks.map((note) => html("li", {}, format.sentence(note))))));
    map.show(focus, "any");
  }
  return { id: "now", title: "Now", element, update };
}

// `beside` is the plan whose tile comes first.
function tile(shell, plan, beside) {
  const step = worstStep(plan);
  const [first, last] = [plan.steps[0], plan.steps.at(-1)];
  const span = first.valid_at && (first === last ? `at ${format.time(first.valid_at)}` : `${format.bareTime(first.valid_at)} to ${format.time(last.valid_at)}`);
  const counts = ["critical", "warning", "advisory"].filter((level) => step.breaches_by_level[level]).map((level) => `${format.number(step.breaches_by_level[level], 0)} ${level}`);
  const open = () => shell.choose({ view: "why", plan: plan.plan, step: plan.steps.indexOf(step) });
  return html("section", { class: `tile ${step.level} ${beside ? "second" : ""}`, "data-plan": plan.plan },
    html("h2", {}, plan.name, " ", html("small", {}, [span, first.status !== "failed" && `cost ${format.cost(first.cost)}`].filter(Boolean).join(" · "))),
    html("p", {},
      html("button", { type: "button", class: "plain verdict", onclick: open, "data-key": `tile ${plan.plan}` }, levelWords(step.level)),
      step !== first && html("b", {}, ` at ${format.time(step.valid_at)}`)),
    html("p", { class: "sentence" }, `${step.sentence}.`),
    step.status !== "failed" && step.breach_count > 1 && quiet(`Breaches: ${counts.join(", ")}.`),
    step.lost_load !== beside?.steps[0].lost_load && lostLoad(step),
    step.caveats.length > 0 && html("p", { class: "unknown-text" }, `? Left out of the model, and could hide a violation: ${step.caveats.join("; ")}`),
    step !== first && quiet(`Its first step, at ${format.time(first.valid_at)}: ${LEVEL_NAMES[first.level].toLowerCase()}.`));
}
