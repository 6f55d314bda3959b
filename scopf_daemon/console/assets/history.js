// Past runs and calibration.

import { chart } from "./chart.js";
import { Pending, button, card, fill, html, labelled, options, quiet, svg } from "./dom.js";
import * as format from "./format.js";
import { Table, numberColumn, textColumn } from "./table.js";
import { LEVELS, LEVEL_NAMES, badge, levelWords, rank, ungradedBadge } from "./verdict.js";

const MEASURES = { variance: "Size of the errors (variance)", tail_probability: "How often they pass the 99% quantile", tail_excess: "How far they pass the margin" };
const POOR_CALIBRATION = 2;
const PLANS = [["Standing", "standing_level", "standing_status"], ["Recommended", "level", "status"]];

export function historyView(shell) {
  const charts = html("div", { class: "charts" });
  const calibration = html("div", {});
  const size = html("select", { onchange: update }, options([100, 300, 1000].map((runs) => [runs, `${format.number(runs, 0)} runs`])));
  const until = html("input", { type: "datetime-local", onchange: update });
  const runs = new Table("Runs", [
    textColumn("Run", (run) => run.valid_at, (run) => format.fullTime(run.valid_at)),
    ...PLANS.map(([name, level, status]) => textColumn(name, (run) => -rank(run[level]), (run) => (run[level] ? badge(run[level]) : ungradedBadge(run[status])))),
    numberColumn("Cost", (run) => run.cost, format.cost),
    numberColumn("Cycle time", (run) => run.seconds, (seconds, run) => [run.missed_deadline && html("span", { class: "unknown-text" }, "late: "), format.amount(seconds, "s", 1)]),
  ], { page: 10, onOpen: (run) => shell.choose({ view: "now", run: run.id, plan: null, step: null, outage: null, at: null }) });
  const ofRuns = new Pending(charts, runs.element);
  const toLatest = button("Up to now", () => {
    until.value = "";
    update();
  });
  const element = html("div", { class: "stack" },
    card("Runs", html("div", { class: "controls" }, labelled("The last", size), labelled("before, in local time", until), toLatest), ofRuns.element),
    card("Calibration: realised over predicted forecast errors", calibration));

  function update() {
    const query = { limit: size.value, ...(until.value && { until: new Date(until.value).toISOString() }) };
    toLatest.hidden = !until.value;
    ofRuns.load(() => shell.source.get("runs", query), (page) => {
      if (!page) return;
      runs.show(page.items, "There is no run in this period.");
      fill(charts, runCharts(page.items.toReversed()));
    });
    fill(calibration, calibrationTable(shell.source.status));
  }
  return { id: "history", title: "History", element, update, standsAlone: true };
}

// A bar for each run. Its height says what its colour does.
function levelStrips(runs) {
  const bar = (level, at) => svg("rect", { class: level ?? "ungraded", x: at + 0.05, width: 0.9, y: LEVELS.length - 1 - rank(level), height: 1 + rank(level) },
    svg("title", {}, `${format.fullTime(runs[at].valid_at)}: ${level ? levelWords(level) : "not secure, with no level recorded"}`));
  const strip = ([name, level]) => [
    quiet(name),
    svg("svg", { class: "levels", viewBox: `0 0 ${runs.length} ${LEVELS.length}`, preserveAspectRatio: "none", role: "img", "aria-label": `${name} plan's level by run` }, runs.map((run, at) => bar(run[level], at))),
  ];
  return html("figure", {}, html("figcaption", {}, "Level", html("small", {}, ` from ${format.time(runs[0].valid_at)} to ${format.time(runs.at(-1).valid_at)}`)), PLANS.map(strip),
    html("p", { class: "legend" }, LEVELS.map((level) => html("span", {}, svg("svg", { viewBox: "0 0 30 8", class: "sample levels" }, svg("rect", { class: level, width: 30, height: 8 })), LEVEL_NAMES[level]))));
}

function runCharts(runs) {
  const series = (name, value, isAbnormal = () => false) => ({ name, points: runs.map((run) => ({ x: Date.parse(run.valid_at), y: value(run), isAbnormal: isAbnormal(run) })) });
  return [
    runs.length > 0 && levelStrips(runs),
    chart({ title: "Cost", unit: "/h", series: [series("cost", (run) => run.cost)] }),
    chart({ title: "Cycle time", unit: "s", fromZero: true, series: [series("time", (run) => run.seconds, (run) => run.missed_deadline)] }),
  ];
}

function calibrationTable(status) {
  if (!status?.calibration) return quiet("Not known: no actual has been judged yet.");
  const ratio = (tails) => (measure) => {
    const [predicted, realised] = status.calibration[tails][measure];
    const words = `${format.number(realised / predicted, realised < 10 * predicted ? 1 : 0)}×`;
    return realised > POOR_CALIBRATION * predicted ? html("span", { class: "unknown-text" }, `! ${words}`) : words;
  };
  const columns = [{ title: "Measure", cell: (measure) => MEASURES[measure] }, ...["normal", "heavy"].map((tails) => ({ title: `With ${tails} tails`, isNumber: true, cell: ratio(tails) }))];
  return [new Table("Calibration", columns).show(Object.keys(MEASURES)), quiet(`Near 1× is right; above it, risks are understated. From about ${format.count(Math.round(status.errors_judged), "error")}, the newest counting most.`)];
}
