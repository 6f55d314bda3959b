// The tables of pairs, of troubled outages and of risk by kind, which several views share.

import { html } from "./dom.js";
import * as format from "./format.js";
import { outageName, pairKey, reading, worstFirst } from "./readings.js";
import { Table, named, numberColumn, textColumn } from "./table.js";
import { budgetUse, highest, levelColumn, marked, useOfKind } from "./verdict.js";

const OUTCOMES = { diverged: ["critical", "No power flow solution"], not_evaluated: ["unknown", "Not evaluated"], islanded: ["none", "Splits the grid"] };

export const noPairs = (step) =>
  step.level === "unknown" ? "Not known: this plan has no verdict." : "No limit is near its budget.";

export function briefPairColumns(show = reading) {
  return [
    levelColumn,
    { ...textColumn("Limit", (pair) => format.sentence(pair.limit_name)), isLink: true },
    { ...textColumn("Outage", outageName), label: "Outage" },
    { title: "At the forecast", isNumber: true, cell: show },
  ];
}

export function pairColumns(weighting) {
  return [
    levelColumn,
    { ...textColumn("Limit", (pair) => pair.limit_name, (pair) => named(format.sentence(pair.limit_name), pair.limit)), isLink: true },
    textColumn("Outage", outageName, (pair) => named(outageName(pair), pair.contingency !== "base" && pair.contingency)),
    { title: "At the forecast", isNumber: true, cell: (pair) => (pair.kind === "collapse" ? "–" : reading(pair)) },
    numberColumn("Budget use", (pair) => pair.budget_use, (use, pair) => budgetUse(use, pair.level), "Its risk over its budget"),
    numberColumn("Probability", (pair) => pair.probability, (value, pair) => (pair.kind === "collapse" ? format.probability : format.percent)(value), "That the limit is exceeded, or the voltage collapses, given the outage"),
    numberColumn("Expected violation", (pair) => pair.expected_violation, (value, pair) => (pair.kind === "collapse" ? "–" : format.amount(value, pair.unit)), "The mean amount by which it is exceeded"),
    numberColumn("Budget", (pair) => pair.budget, (value, pair) => format.risk(value, pair, weighting())),
    numberColumn("Shadow price", (pair) => pair.shadow_price, shadowPrice, "The cost that one more unit of room would save"),
  ];
}

export const shadowPrice = (value, pair) =>
  value === null ? "–" : `${format.cost(value)} per ${pair.unit.startsWith("%") ? "1%" : pair.kind === "collapse" ? "standard deviation" : pair.unit}`;

// The result's own list decides what is a breach; an analysis only adds what lies under the budget.
export function withOthers(step, risks) {
  const listed = new Set(step.pairs.map(pairKey));
  return worstFirst([...step.pairs, ...(risks?.pairs ?? []).filter((pair) => !pair.is_breach && !listed.has(pairKey(pair)))]);
}

// `why` gives the cause of an outage that has no solution.
export function troubleTable(why) {
  const lost = (value, one) => (one.outcome === "islanded" ? format.amount(value ?? 0, "MW") : "unknown");
  const outcome = (one) => [marked(...OUTCOMES[one.outcome]), why(one) && html("small", { class: "cause" }, format.sentence(why(one)))];
  return new Table("Outages with no solution, or that split the grid", [
    textColumn("Outage", (one) => one.name, (one) => named(one.name, one.id)),
    textColumn("Outcome", (one) => one.outcome, outcome),
    numberColumn("Load lost", (one) => one.lost_load_mw, lost),
    numberColumn("Generation lost", (one) => one.lost_generation_mw, lost),
    numberColumn("Cut off", (one) => one.lost_buses, (value) => (value === null ? "–" : format.count(value, "bus", "buses"))),
  ], { page: 10 });
}

export function riskChange([beforeName, before], [afterName, after]) {
  const change = (show) => (kind) => [show(before, kind), " → ", show(after, kind)];
  const sizes = change((step, kind) => format.amount(highest(step.expected_violation, kind), format.UNITS[kind]));
  const columns = [
    { title: `${beforeName} → ${afterName}`, cell: (kind) => format.KIND_NAMES[kind] },
    { title: "Highest budget use", isNumber: true, cell: change(useOfKind) },
    { title: "Largest expected violation", isNumber: true, cell: (kind) => (kind === "collapse" ? "–" : sizes(kind)) },
  ];
  return new Table("Risk before and after", columns).show(Object.keys(format.KIND_NAMES));
}
