// The redispatch from the standing plan: its moves, its cost, and the risk that it removes.

import { button, card, facts, fill, html, quiet, setText } from "./dom.js";
import * as format from "./format.js";
import { riskChange } from "./risk_tables.js";
import { Table, named, numberColumn, textColumn } from "./table.js";
import { badge, causes } from "./verdict.js";

const QUANTITIES = { output: "Output", link: "DC link flow", shed: "▲ Shed load", shifter: "Phase shift", voltage: "Voltage", reactive: "Reactive power", participation: "Participation" };
const DIGITS = { "p.u.": 3, "°": 2 };

const value = (size, change) => (size === null ? "–" : format.amount(size, change.unit, DIGITS[change.unit] ?? 1));

export const changeColumns = [
  textColumn("Where", (change) => change.name, (change) => named(change.name, change.id)),
  textColumn("What", (change) => change.quantity, (change) => html("span", { class: change.quantity === "shed" && "breach-text" }, QUANTITIES[change.quantity])),
  numberColumn("Change", (change) => (change.change === null ? null : Math.abs(change.change)), (size, change) => (change.change > 0 ? "+" : "") + value(change.change, change)),
  numberColumn("From", (change) => change.before, value),
  numberColumn("To", (change) => change.after, value),
];

const costWords = (cost) => (format.isKnown(cost) ? `${cost < 0 ? "saves" : "costs"} ${format.cost(Math.abs(cost))}` : "has an unknown cost");

export function redispatchWords({ redispatch, plans }) {
  const [before, after] = [plans[0].steps[0], plans.at(-1).steps[0]];
  if (!redispatch.changes.length) return after.status === "secure" ? "Nothing: the standing plan is the recommended one." : after.status === "failed" ? "The standing plan is the recommended one, but whether it is secure is not known." : "No redispatch was found that helps. It needs other means, such as starting a unit.";
  const cured = before.breach_count ? ` and cures ${format.number(redispatch.cured, 0)} of ${format.count(before.breach_count, "breach", "breaches")}` : "";
  const fresh = redispatch.new ? `, with ${format.count(redispatch.new, "new breach", "new breaches")}` : "";
  const need = before.status === "secure" && after.status === "secure" ? " Security does not need it." : "";
  return `The redispatch ${costWords(redispatch.cost)}${cured}.${after.status === "secure" ? need : after.status === "failed" ? " Whether the grid is secure after it is not known." : ` The grid is not secure after it${fresh}.`}`;
}

export function noRedispatch({ plans }) {
  const failed = [plans.at(-1), plans[0]].map((plan) => plan.steps[0]).find((step) => step.status === "failed");
  return `No redispatch is known${failed?.reason ? `: ${failed.reason}` : ""}.`;
}

export function toDoView(shell) {
  const [summary, risk, fault] = [html("div", {}), html("div", {}), html("span", { role: "status" })];
  const changes = new Table("Moves", changeColumns);
  const download = button("Download CSV", async () => {
    const { id } = shell.overview;
    try {
      const address = URL.createObjectURL(await shell.source.file(id, "redispatch.csv"));
      html("a", { href: address, download: `redispatch-${id}.csv` }).click();
      setTimeout(() => URL.revokeObjectURL(address), 60000);
    } catch (error) {
      setText(fault, `Not downloaded: ${error.message}`);
    }
  });
  const [riskCard, movesCard] = [card("The risk that it removes", risk), card("Moves", html("div", { class: "controls" }, download, fault), changes.element)];
  const element = html("div", { class: "stack" }, html("div", { class: "columns" }, card("Redispatch from the standing plan", summary), riskCard), movesCard);

  function update() {
    const { overview } = shell;
    const { redispatch, plans } = overview;
    const [before, after] = [plans[0].steps[0], plans.at(-1).steps[0]];
    riskCard.hidden = movesCard.hidden = !redispatch;
    setText(fault, "");
    if (!redispatch) return fill(summary, html("p", {}, noRedispatch(overview)));
    const moved = (way) => redispatch.changes.reduce((total, one) => total + (one.quantity === "output" ? Math.max(way * one.change, 0) : 0), 0);
    fill(summary,
      html("p", {}, badge(before.status), " → ", badge(after.status), after.valid_at && ` at ${format.time(after.valid_at)}`),
      html("p", {}, redispatchWords(overview)),
      causes(after).map((cause) => quiet(`Remains: ${cause}`)),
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
