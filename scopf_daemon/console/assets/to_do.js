// The remedy, and under it the full redispatch: its moves, its cost, and the risk that it removes.

import { card, facts, fill, html, quiet } from "./dom.js";
import { downloadButton } from "./download.js";
import * as format from "./format.js";
import { remedyCard } from "./remedy.js";
import { riskChange } from "./risk_tables.js";
import { Table, named, numberColumn, textColumn } from "./table.js";
import { badge, reaches } from "./verdict.js";

const QUANTITIES = { output: "Output", link: "DC link flow", shed: "▲ Shed load", shifter: "Phase shift", voltage: "Voltage", reactive: "Reactive power", participation: "Participation" };
const DIGITS = { "p.u.": 3, "°": 2 };

const value = (size, change) => (size === null ? "–" : format.amount(size, change.unit, DIGITS[change.unit] ?? 1));

const changeColumns = [
  textColumn("Where", (change) => change.name, (change) => named(change.name, change.id)),
  textColumn("What", (change) => change.quantity, (change) => html("span", { class: change.quantity === "shed" && "critical-text" }, QUANTITIES[change.quantity])),
  numberColumn("Change", (change) => (change.change === null ? null : Math.abs(change.change)), (size, change) => (change.change > 0 ? "+" : "") + value(change.change, change)),
  numberColumn("From", (change) => change.before, value),
  numberColumn("To", (change) => change.after, value),
];

const costWords = (cost) => (format.isKnown(cost) ? `${cost < 0 ? "saves" : "costs"} ${format.cost(Math.abs(cost))}` : "has an unknown cost");

export function redispatchWords({ redispatch, plans }) {
  const [before, after] = [plans[0].steps[0], plans.at(-1).steps[0]];
  const isSafe = (step) => !reaches(step.level, "warning");
  if (!redispatch.changes.length) return isSafe(after) ? "Nothing: the standing plan is the recommended one." : after.level === "unknown" ? "The standing plan is the recommended one, but whether it is secure is not known." : "No redispatch was found that helps. It needs other means, such as starting a unit.";
  const cured = before.breach_count ? ` and cures ${format.number(redispatch.cured, 0)} of ${format.count(before.breach_count, "breach", "breaches")}` : "";
  const fresh = redispatch.new ? `, with ${format.count(redispatch.new, "new breach", "new breaches")}` : "";
  const need = isSafe(before) ? " Security does not need it." : "";
  return `The redispatch ${costWords(redispatch.cost)}${cured}.${isSafe(after) ? need : after.level === "unknown" ? " Whether the grid is secure after it is not known." : ` The level after it is ${after.level}${fresh}.`}`;
}

export function noRedispatch({ plans }) {
  const failed = [plans.at(-1), plans[0]].map((plan) => plan.steps[0]).find((step) => step.status === "failed");
  return `No redispatch is known${failed?.reason ? `: ${failed.reason}` : ""}.`;
}

export function toDoView(shell) {
  const [remedy, summary, risk] = [html("div", {}), html("div", { class: "lines" }), html("div", {})];
  const changes = new Table("Moves", changeColumns);
  const download = downloadButton("Download CSV", () => [`redispatch-${shell.overview.id}.csv`, shell.source.file(shell.overview.id, "redispatch.csv")]);
  const [riskCard, movesCard] = [card("The risk that it removes", risk), card("Its moves", html("div", { class: "controls" }, download), changes.element)];
  const element = html("div", { class: "stack" }, remedy, html("div", { class: "columns" }, card("Full redispatch to the recommended plan", summary), riskCard), movesCard);

  function update() {
    const { overview } = shell;
    const { redispatch, plans } = overview;
    const [before, after] = [plans[0].steps[0], plans.at(-1).steps[0]];
    riskCard.hidden = movesCard.hidden = !redispatch;
    fill(remedy, remedyCard(shell));
    if (!redispatch) return fill(summary, html("p", {}, noRedispatch(overview)));
    const moved = (way) => redispatch.changes.reduce((total, one) => total + (one.quantity === "output" ? Math.max(way * one.change, 0) : 0), 0);
    fill(summary,
      html("p", {}, badge(before.level), " → ", badge(after.level), after.valid_at && ` at ${format.time(after.valid_at)}`),
      html("p", {}, redispatchWords(overview)),
      after.level !== "none" && quiet(`After it: ${after.sentence}.`),
      facts([
        ["Raise", format.amount(moved(1), "MW")],
        ["Lower", format.amount(moved(-1), "MW")],
        ["Cost", `${format.cost(before.status === "failed" ? null : before.cost)} → ${format.cost(after.cost)}`],
        ["Breaches", `${format.number(redispatch.cured, 0)} cured, ${format.number(redispatch.remaining, 0)} stay, ${format.number(redispatch.new, 0)} new`],
        redispatch.cost_from_schedule !== null && ["Cost of the moves from the schedule", format.cost(redispatch.cost_from_schedule)],
        overview.price_of_security !== null && ["Price of security, over a plain OPF", format.cost(overview.price_of_security)],
      ]));
    fill(risk, riskChange(["Standing", before], ["recommended", after]));
    changes.show(redispatch.changes, "No set point changes.");
  }
  return { id: "to-do", title: "What to do", element, update };
}
