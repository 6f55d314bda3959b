// Statuses and budget use in words and marks. Whatever has a colour has a mark too.

import { html } from "./dom.js";
import * as format from "./format.js";

export const BREACH_RATIO = 1.02;
export const NEAR_RATIO = 0.9;
const WORDS = { secure: "✓ Secure", breach: "▲ Not secure", failed: "? Unknown" };
const WORST_LAST = ["secure", "breach", "failed"];

const known = (status) => (status in WORDS ? status : "failed");

export const statusWords = (status) => WORDS[known(status)];

export const badge = (status) => html("span", { class: `badge ${known(status)}` }, statusWords(status));

// The first of those with the worst status.
export const worstStep = (plan) =>
  plan.steps.reduce((worst, step) => (WORST_LAST.indexOf(step.status) > WORST_LAST.indexOf(worst.status) ? step : worst));

export function budgetUse(ratio) {
  if (!format.isKnown(ratio)) return html("span", { class: "failed-text" }, "? unknown");
  return ratio > BREACH_RATIO ? html("span", { class: "breach-text" }, `▲\u00a0${format.use(ratio)}`) : format.use(ratio);
}

// Over the intact grid and the outages, from a table by state and kind.
export function highest(table, kind) {
  const values = Object.values(table).map((byKind) => byKind[kind]);
  return values.length && values.every(format.isKnown) ? Math.max(...values) : null;
}

// The linear model does not assess collapse, which is neither safe nor a failure.
export const isAssessed = (step, kind) => kind !== "collapse" || step.risk_model === "nonlinear";

export const useOfKind = (step, kind) => (isAssessed(step, kind) ? budgetUse(highest(step.budget_use, kind)) : "not assessed");

export const outageName = (pair) => (pair.contingency === "base" ? "none" : pair.contingency_name);

export const pairWords = (pair) =>
  `${format.sentence(pair.limit_name)}, ${pair.contingency === "base" ? "in the intact grid" : `if ${pair.contingency_name} is lost`}`;

export const worstFirst = (pairs) => pairs.toSorted((one, other) => (other.budget_use ?? Infinity) - (one.budget_use ?? Infinity));

function riskWords(pair) {
  const use = `${format.use(pair.budget_use)} its budget`.replace("% its", "% of its");
  return pair.kind === "collapse" ? `probability ${format.probability(pair.risk)}, ${use}` : `risk at ${use}`;
}

// The gravest first.
export function causes(step) {
  if (step.status === "failed") return [format.sentence(step.reason ?? "no reason is given")];
  const shed = step.shed.reduce((total, one) => total + one.mw, 0);
  const diverged = step.troubles.filter((one) => one.outcome === "diverged");
  const worst = step.pairs.find((pair) => pair.is_breach);
  const more = (others) => (others > 0 ? ` (and ${format.number(others, 0)} more)` : "");
  const found = [
    step.shed.length > 0 && `${format.amount(shed, "MW")} of load is shed or cut off`,
    diverged.length > 0 && `No power flow solution if ${diverged[0].name} is lost${diverged[0].cause ? `: ${diverged[0].cause}` : ""}${more(step.outcomes.diverged - 1)}`,
    worst && `${pairWords(worst)}: ${riskWords(worst)}${more(step.breach_count - 1)}`,
  ].filter(Boolean);
  return found.length || step.status === "secure" ? found : [format.sentence(step.reason ?? "no reason is given")];
}

// The same set points with every verdict withdrawn, as the daemon does with a stale run.
export function withdrawn(overview, reason) {
  const unknown = (step) => ({ ...step, status: "failed", reason, budget_use: {}, expected_violation: {} });
  return { ...overview, redispatch: null, plans: overview.plans.map((plan) => ({ ...plan, steps: plan.steps.map(unknown) })) };
}
