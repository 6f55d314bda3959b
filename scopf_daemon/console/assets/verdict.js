// Levels in words and marks. Whatever has a colour has a mark too.

import { html } from "./dom.js";
import * as format from "./format.js";

export const BREACH_RATIO = 1.02;
export const NEAR_RATIO = 0.9;
export const LEVELS = ["none", "advisory", "warning", "critical", "unknown"]; // The worst comes last.
export const MARKS = { none: "✓", advisory: "○", warning: "◆", critical: "▲", unknown: "?" };
export const LEVEL_NAMES = { none: "Secure", advisory: "Advisory", warning: "Warning", critical: "Critical", unknown: "Unknown" };

const known = (level) => (LEVELS.includes(level) ? level : "unknown");

export const rank = (level) => LEVELS.indexOf(known(level));

export const reaches = (level, threshold) => rank(level) >= rank(threshold);

export const levelWords = (level) => `${MARKS[known(level)]} ${LEVEL_NAMES[known(level)]}`;

export const badge = (level) => html("span", { class: `badge ${known(level)}` }, levelWords(level));

// Replays, and the runs of earlier releases, say that a plan had a breach but not how serious it was.
export const ungradedBadge = (status) =>
  status === "breach" ? html("span", { class: "badge ungraded", title: "No level was recorded" }, "! Not secure") : badge(status === "secure" ? "none" : "unknown");

// One limit that holds says nothing of its plan, so it gets no tick.
export const levelColumn = {
  title: "Level",
  key: (row) => -rank(row.level),
  cell: (row) => (row.level === "none" ? "–" : badge(row.level)),
};

export const marked = (level, text) => (level === "none" ? text : html("span", { class: `${known(level)}-text` }, `${MARKS[known(level)]}\u00a0${text}`));

// The first of those with the worst level.
export const worstStep = (plan) => plan.steps.reduce((worst, step) => (rank(step.level) > rank(worst.level) ? step : worst));

export const budgetUse = (ratio, level) => (format.isKnown(ratio) ? marked(level, format.use(ratio)) : marked("unknown", "unknown"));

// Over the intact grid and the outages, from a table by state and kind.
export function highest(table, kind) {
  const values = Object.values(table).map((byKind) => byKind[kind]);
  return values.length && values.every(format.isKnown) ? Math.max(...values) : null;
}

export function useOfKind(step, kind, suffix) {
  // The linear model does not assess collapse, which is neither safe nor a failure.
  if (kind === "collapse" && step.risk_model !== "nonlinear") return "not assessed";
  const use = highest(step.budget_use, kind);
  const listed = step.pairs.filter((pair) => pair.is_breach);
  const level = listed.find((pair) => pair.kind === kind)?.level;
  const isCutOff = !level && use > BREACH_RATIO && listed.length < step.breach_count;
  return [budgetUse(use, level ?? "none"), format.isKnown(use) && suffix, isCutOff && ", a breach"];
}

export const lostLoad = (step) => step.lost_load && html("p", { class: "lost-load" }, `${step.lost_load}.`);

export const verdictLine = (step) => [badge(step.level), ` ${step.sentence}.`];

// The same set points with every verdict withdrawn, as the daemon does with a stale run.
export function withdrawn(overview, reason) {
  const unknown = (step) => ({ ...step, status: "failed", level: "unknown", reason, sentence: format.sentence(reason), budget_use: {}, expected_violation: {} });
  return { ...overview, redispatch: null, remedy: null, plans: overview.plans.map((plan) => ({ ...plan, steps: plan.steps.map(unknown) })) };
}
