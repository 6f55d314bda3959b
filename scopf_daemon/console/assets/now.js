// Secure or not, why not, and what to do, on one screen.

import { outlookTable } from "./ahead.js";
import { button, card, fill, html, quiet, setText } from "./dom.js";
import * as format from "./format.js";
import { subjectWords } from "./picker.js";
import { briefPairColumns, noPairs } from "./risk_tables.js";
import { Table } from "./table.js";
import { changeColumns, noRedispatch, redispatchWords } from "./to_do.js";
import { BREACH_RATIO, causes, statusWords, worstFirst, worstStep } from "./verdict.js";
import { RiskMap } from "./where.js";

const ROWS = 4;

export function nowView(shell) {
  let focus;
  const [tiles, ahead, notes] = [html("div", { class: "tiles" }), html("div", {}), html("div", {})];
  const [whyOf, whereOf, advice, omitted] = [html("small", {}), html("small", {}), html("p", {}), quiet("")];
  const pairs = new Table("The worst pairs", briefPairColumns(), { page: ROWS, canGrow: false, onOpen: (pair) => shell.pair.open(focus, pair) });
  const moves = new Table("The main moves", changeColumns.filter((column) => column.title !== "From"), { page: ROWS, canGrow: false });
  const map = new RiskMap(shell);
  const heading = (text, view, ...more) => [button(text, () => shell.choose({ view }), { class: "link", "data-key": `to ${view}` }), " ", more];
  const toDo = card(heading("What to do", "to-do"), advice, moves.element, omitted);
  const aheadCard = card(heading("Ahead", "ahead"), ahead, quiet(`An optimum uses its budgets in full. Above ${format.use(BREACH_RATIO)} is a breach.`));
  const element = html("div", { class: "now" }, tiles,
    html("div", { class: "columns" },
      html("div", { class: "stack" }, card(heading("Why", "why", whyOf), pairs.element), toDo, notes),
      html("div", { class: "stack" }, aheadCard, card(heading("Where", "where", whereOf), map.element))));

  function update() {
    const { overview } = shell;
    const last = overview.plans.at(-1);
    focus = shell.focus;
    fill(tiles, overview.plans.map((plan) => tile(shell, plan)));
    for (const place of [whyOf, whereOf]) setText(place, subjectWords(focus));
    pairs.show(worstFirst(focus.step.pairs), focus.step.status === "secure" ? "No limit is over its budget." : noPairs(focus.step));
    toDo.hidden = !shell.views.some((view) => view.id === "to-do");
    setText(advice, overview.redispatch ? redispatchWords(overview) : noRedispatch(overview));
    const changes = overview.redispatch?.changes ?? [];
    moves.show(changes, "");
    setText(omitted, changes.length > ROWS ? `These are the first ${ROWS} of ${format.count(changes.length, "change")}, which work together.` : "");
    aheadCard.hidden = last.steps.length < 2;
    fill(ahead, outlookTable(shell, last));
    const remarks = [overview.missed_deadline && "The deadline cut this cycle short, so a better plan may exist.", ...focus.step.notes].filter(Boolean);
    fill(notes, remarks.length > 0 && card("Notes", html("ul", {}, remarks.map((note) => html("li", {}, format.sentence(note))))));
    map.show(focus, "any");
  }
  return { id: "now", title: "Now", element, update };
}

function tile(shell, plan) {
  const step = worstStep(plan);
  const [first, last] = [plan.steps[0], plan.steps.at(-1)];
  const isLater = step !== first && first.status === "secure";
  const span = first.valid_at && (first === last ? `at ${format.time(first.valid_at)}` : `${format.bareTime(first.valid_at)} to ${format.time(last.valid_at)}`);
  const outages = Object.values(step.outcomes).reduce((total, size) => total + size, 0);
  const lines = step.status === "secure" ? [`Every limit is within its budget, intact${outages ? ` and after each of ${format.count(outages, "outage")}` : "; no outage is studied"}`] : causes(step);
  const open = () => shell.choose({ view: "why", plan: plan.plan, step: plan.steps.indexOf(step) });
  return html("section", { class: `tile ${step.status}`, "data-plan": plan.plan },
    html("h2", {}, plan.name, " ", html("small", {}, [span, first.status !== "failed" && `cost ${format.cost(first.cost)}`].filter(Boolean).join(" · "))),
    html("button", { type: "button", class: "plain verdict", onclick: open, "data-key": `tile ${plan.plan}` }, statusWords(step.status), step !== first && ` at ${format.time(step.valid_at)}`),
    lines.map((line) => html("p", {}, line)),
    step.caveats.length > 0 && html("p", { class: "failed-text" }, `? Left out of the model, and could hide a violation: ${step.caveats.join("; ")}`),
    isLater && quiet(`Its first step, at ${format.time(first.valid_at)}, is within every budget.`));
}
