// What `compare` and `sweep` found.

import { chart } from "./chart.js";
import { card, fill, html, quiet } from "./dom.js";
import * as format from "./format.js";
import { Table, numberColumn, textColumn } from "./table.js";
import { badge, rank, reaches } from "./verdict.js";

export const comparisonView = (comparison, overview) => (shell) => {
  const levelOf = (id) => overview?.plans.find((plan) => plan.plan === id)?.steps[0].level ?? "unknown";
  const entries = comparison.entries.map((entry, number) => ({ ...entry, id: String(number), level: levelOf(String(number)) }));
  const isSweep = comparison.varies === "budget";
  const ifKnown = (show) => (value) => (value === null || value === undefined ? "–" : show(value));
  const table = new Table("Comparison", [
    textColumn(isSweep ? "Budget" : "Method", (entry) => entry.label),
    textColumn("Assessed verdict", (entry) => rank(entry.level), (entry) => badge(entry.level)),
    numberColumn("Cost", (entry) => entry.cost, ifKnown(format.cost)),
    numberColumn("Cost of uncertainty", (entry) => entry.cost_of_uncertainty, ifKnown((part) => format.signed(100 * part, "%", 2))),
    numberColumn("Worst probability", (entry) => entry.worst_violation_probability, ifKnown(format.percent), "That the worst single limit is exceeded"),
    numberColumn("Joint probability", (entry) => entry.joint_violation_probability, ifKnown(format.percent), "That any limit is exceeded"),
    numberColumn("Time", (entry) => entry.seconds, ifKnown((seconds) => format.amount(seconds, "s"))),
  ], { onOpen: (entry) => shell.choose({ view: "why", plan: entry.id }) });
  const violations = new Table("Expected violation", [
    textColumn(isSweep ? "Budget" : "Method", (entry) => entry.label),
    ...Object.entries(format.UNITS).map(([kind, unit]) => numberColumn(format.KIND_NAMES[kind], (entry) => entry.expected_violation[kind], ifKnown((size) => format.amount(size, unit)))),
    numberColumn("With no solution", (entry) => entry.diverged_draws, ifKnown((draws) => format.count(draws, "draw"))),
  ]);
  const solved = entries.filter((entry) => entry.status !== "not_covered");
  const against = (title, unit, value) =>
    chart({ title, unit, xUnit: "× the study's budgets", isLogX: true, series: [{ name: title, points: solved.map((entry) => ({ x: entry.budget_factor, y: value(entry), isAbnormal: reaches(entry.level, "warning") })) }] });
  const element = html("div", { class: "stack" });
  fill(element,
    isSweep && card("Cost against risk budget", html("div", { class: "charts" },
      against("Cost", "/h", (entry) => entry.cost),
      against("Probability of any violation", "%", (entry) => (entry.joint_violation_probability === null ? null : 100 * entry.joint_violation_probability))), quiet("A triangle is a plan at warning or worse.")),
    card(isSweep ? "Budgets" : "Methods", table.show(solved),
      quiet(`Probabilities are from ${format.count(comparison.draws, "fresh draw")}. Without uncertainty the cost is ${format.cost(comparison.cost_without_uncertainty)}.`),
      entries.filter((entry) => entry.cost === null).map((entry) => quiet(`${entry.label}: ${entry.reason}`))),
    card("Expected violation of the worst pair, on the same draws", violations.show(solved)));
  return { id: "comparison", title: "Comparison", element, update() {}, standsAlone: true };
};
