// What a replay found: the methods side by side, and their cycles.

import { chart } from "./chart.js";
import { card, html, quiet } from "./dom.js";
import * as format from "./format.js";
import { Table, numberColumn, textColumn } from "./table.js";
import { ungradedBadge } from "./verdict.js";

const method = textColumn("Method", (row) => row.method);
const counted = (title, value, noun, hint) => numberColumn(title, value, (size) => format.count(size, noun), hint);
const share = (title, value, hint) => numberColumn(title, value, format.percent, hint);
const sized = (title, value) => numberColumn(title, value, (size, row) => format.amount(size, row.unit));

export const replayView = (replay) => () => {
  const each = (list) => replay.methods.flatMap((one) => one[list].map((row) => ({ ...row, method: one.method })));
  const table = (title, columns, rows, empty) => card(title, new Table(title, [method, ...columns]).show(rows, empty));
  const warned = replay.methods.filter((one) => one.warnings).map((one) => ({ ...one.warnings, method: one.method }));
  const unscored = "This replay was recorded without levels.";
  const unmeasured = replay.methods[0]?.values_without_actuals;
  const element = html("div", { class: "stack" },
    quiet(`From ${format.fullTime(replay.from)} until ${format.fullTime(replay.until)}. Each plan has met the actuals of its interval.`,
      unmeasured > 0 && ` Forecasts stood in for ${format.count(unmeasured, "missing actual")}, which flatters the plans.`),
    table("Plans", [
      numberColumn("Mean cost", (one) => one.mean_cost, format.cost),
      numberColumn("Mean load shed", (one) => one.mean_shed_mw, (mw) => format.amount(mw, "MW")),
      counted("Planned", (one) => one.cycles, "cycle"),
      counted("Secure by its own rules", (one) => one.statuses.secure ?? 0, "cycle"),
      counted("Failed", (one) => one.statuses.failed ?? 0, "cycle"),
      counted("No solution, intact", (one) => one.times_without_solution, "time", "At the actuals"),
      counted("No solution after an outage", (one) => one.times_with_unsolved_contingencies, "time", "At the actuals"),
    ], replay.methods),
    table("Warnings of the standing plan", [
      counted("After a secure plan", (one) => one.cycles_after_secure_plans, "cycle"),
      counted("At warning or worse", (one) => one.warned_after_secure_plans, "cycle"),
      numberColumn("Share", (one) => one.warned_after_secure_plans / one.cycles_after_secure_plans, (part) => (format.isKnown(part) ? format.percent(part) : "–")),
      numberColumn("Median remedy", (one) => one.median_actions, (actions) => (actions === null ? "–" : `${actions} ${actions === 1 ? "action" : "actions"}`)),
      counted("Cured by the remedy", (one) => one.cured, "cycle"),
    ], warned, unscored),
    table("Warnings against the actuals", [
      textColumn("Kind", (row) => format.KIND_NAMES[row.kind] ?? "Any limit of the network"),
      counted("Hits", (row) => row.hits, "cycle", "It was warned of, and the actuals passed such a limit"),
      counted("Misses", (row) => row.misses, "cycle", "The actuals passed such a limit with no warning"),
      counted("False alarms", (row) => row.false_alarms, "cycle", "It was warned of, and no such limit was passed"),
      counted("Quiet", (row) => row.quiet, "cycle", "Neither"),
    ], warned.flatMap((one) => one.scores.map((row) => ({ ...row, method: one.method }))), unscored),
    table("Unsolved outages under secure plans", [
      counted("Under secure plans", (one) => one.times_under_secure_plans, "time", "With actuals, at which the plan had read as secure"),
      counted("Unsolved", (one) => one.times_unsolved_under_secure_plans, "time", "An outage, or the intact grid, had no power flow solution"),
      numberColumn("Share", (one) => one.share_unsolved_under_secure_plans, (part) => (part === null ? "no secure plan" : format.probability(part))),
    ], replay.methods.filter((one) => one.times_under_secure_plans !== null), "This summary does not have the figure. The same replay command adds it, from the records."),
    table("Limits exceeded at the actuals", [
      textColumn("State", (row) => (row.state === "base" ? "Intact" : "After an outage")),
      textColumn("Kind", (row) => format.KIND_NAMES[row.kind]),
      share("Of the times", (row) => row.share_of_times),
      sized("Mean", (row) => row.mean),
      sized("Worst", (row) => row.worst),
      share("Under secure plans", (row) => row.share_under_secure_plans, "Of the times at which the plan had read as secure"),
    ], each("exceedances")),
    table("Calibration: realised over budgeted risk, on the binding limits", [
      textColumn("Kind", (row) => format.KIND_NAMES[row.kind] ?? "All"),
      numberColumn("Ratio", (row) => row.ratio, (ratio) => `${format.number(ratio, 2)}×`),
      { title: "95% interval", isNumber: true, cell: (row) => row.interval?.map((end) => `${format.number(end, 2)}×`).join(" to ") ?? "too few days" },
      counted("From", (row) => row.samples, "sample"),
    ], each("budget_use"), "No limit was binding."),
    table("Alerts, with none acknowledged", [
      textColumn("Alert", (row) => row.name),
      numberColumn("Raised", (row) => row.per_day, (rate) => `${format.number(rate, 1)} a day`),
      share("Open, of the cycles", (row) => row.share_of_cycles),
    ], each("alerts")));
  return { id: "replay", title: "Replay", element, update() {}, standsAlone: true };
};

export const cyclesView = (replay) => () => {
  const methods = Object.entries(replay.cycles);
  const plot = (title, unit, field, fromZero) =>
    chart({ title, unit, fromZero, empty: "The replay's records of its cycles are not beside its summary.", series: methods.map(([name, cycles]) => ({ name, points: cycles.map((cycle) => ({ x: Date.parse(cycle.valid_at), y: cycle[field] })) })) });
  const cycles = new Table("Cycles", [
    textColumn("Time", (cycle) => cycle.valid_at, (cycle) => format.fullTime(cycle.valid_at)),
    method,
    textColumn("Plan, by its own rules", (cycle) => cycle.status, (cycle) => ungradedBadge(cycle.status)),
    numberColumn("Worst overload", (cycle) => cycle.overload, (size) => format.amount(size, "% of rating")),
    numberColumn("Cost", (cycle) => cycle.cost, format.cost),
    numberColumn("Cycle time", (cycle) => cycle.seconds, (seconds) => format.amount(seconds, "s", 1)),
  ]);
  const element = html("div", { class: "stack" },
    card("At the actuals", html("div", { class: "charts" }, plot("Worst overload, intact or after an outage", "% of rating", "overload", true), plot("Cost", "/h", "cost"), plot("Cycle time", "s", "seconds", true))),
    card("Cycles", cycles.show(methods.flatMap(([name, rows]) => rows.map((row) => ({ ...row, method: name }))))));
  return { id: "history", title: "History", element, update() {}, standsAlone: true };
};
