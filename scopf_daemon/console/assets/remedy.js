// The few actions that bring the standing plan under a warning, in the order in which they are taken.

import { button, html, quiet } from "./dom.js";
import * as format from "./format.js";
import { Table } from "./table.js";
import { badge, marked, reaches } from "./verdict.js";

export function remedyCard(shell) {
  const { remedy, plans } = shell.overview;
  const standing = plans[0].steps[0];
  if (!remedy && !shell.source.isLive && !reaches(standing.level, "warning")) return null;
  return html("section", { class: "card remedy" }, html("h2", {}, "Remedy"), remedy ? describe(shell, remedy) : absence(shell, standing));
}

function absence(shell, standing) {
  const why = standing.level === "unknown" ? "The standing plan has no verdict to start from."
    : !shell.source.isLive ? "This result has none; the command scopf-daemon remedy works one out."
    : "It is still being worked out, or the search has failed.";
  return [html("p", { class: "headline" }, marked("unknown", "No remedy is known")), html("p", {}, `${why} Action may be needed all the same.`)];
}

function describe(shell, { headline, actions, outcome }) {
  const isCure = !reaches(outcome.level_after, "warning");
  const head = html("p", { class: "headline" }, isCure ? headline : marked(outcome.level_after, headline));
  if (!actions.length) return head;
  const whatIf = shell.views.find((view) => view.id === "what-if");
  const before = outcome.worst_loading_before_percent;
  const table = new Table("Remedy", [
    { title: "Step", cell: (action) => `${actions.indexOf(action) + 1}.` },
    { title: "Action", cell: (action) => [html("b", {}, action.words), action.with_next && html("small", { class: "together" }, "↓ together with the next")] },
    { title: "Price", label: "Price", hint: "What it adds to the cost per hour", isNumber: true, cell: ({ cost_per_hour: cost }) => (cost > 0 ? "+" : "") + format.amount(cost, "/h", 0) },
    { title: "Worst loading left", label: "Worst loading left", hint: "Of any branch, intact or after any outage, once this action is taken", isNumber: true, cell: (action) => (action.worst_loading_percent === null ? "–" : format.loading(action.worst_loading_percent)) },
  ], { page: actions.length, wraps: true });
  return [
    head,
    table.show(actions),
    html("div", { class: "controls" },
      html("p", { class: "remedy-outcome" }, badge(outcome.level_before), " → ", badge(outcome.level_after)),
      before !== null && quiet(`Worst loading before: ${format.loading(before)}`),
      whatIf && button("Try in What if", () => whatIf.tryOnStanding(actions))),
  ];
}
