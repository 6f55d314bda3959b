// The tables of pairs, of troubled outages and of risk by kind, which several views share.

import * as format from "./format.js";
import { Table, named, numberColumn, textColumn } from "./table.js";
import { budgetUse, highest, outageName, useOfKind, worstFirst } from "./verdict.js";
import { html } from "./dom.js";

const OUTCOMES = { diverged: "▲ No power flow solution", not_evaluated: "? Not evaluated", islanded: "Splits the grid" };

export const noPairs = (step) =>
  step.status === "failed" ? "Not known: this plan has no verdict." : "No limit is near its budget.";

export function briefPairColumns() {
  return [
    textColumn("Limit", (pair) => format.sentence(pair.limit_name)),
    textColumn("Outage", outageName),
    numberColumn("Budget use", (pair) => pair.budget_use, budgetUse, "Its risk over its budget"),
  ];
}

export function pairColumns(weighting) {
  return [
    textColumn("Limit", (pair) => pair.limit_name, (pair) => named(format.sentence(pair.limit_name), pair.limit)),
    textColumn("Outage", outageName, (pair) => named(outageName(pair), pair.contingency !== "base" && pair.contingency)),
    briefPairColumns()[2],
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
  const key = (pair) => `${pair.contingency} ${pair.limit}`;
  const listed = new Set(step.pairs.map(key));
  return worstFirst([...step.pairs, ...(risks?.pairs ?? []).filter((pair) => !pair.is_breach && !listed.has(key(pair)))]);
}

export function troubleTable() {
  const lost = (value, one) => (one.outcome === "islanded" ? format.amount(value ?? 0, "MW") : "unknown");
  const outcome = (one) => html("span", { class: { diverged: "breach-text", not_evaluated: "failed-text" }[one.outcome] }, OUTCOMES[one.outcome]);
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
