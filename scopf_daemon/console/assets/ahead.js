// Levels over the horizon, beside the forecasts behind it.

import { chart } from "./chart.js";
import { Pending, card, fill, html, labelled, options, quiet } from "./dom.js";
import * as format from "./format.js";
import { pairWords, shortReading, worstFirst } from "./readings.js";
import { withOthers } from "./risk_tables.js";
import { Table, named } from "./table.js";
import { badge, marked, useOfKind } from "./verdict.js";

const stepTitle = (step) => (step.valid_at ? format.time(step.valid_at) : "This step");

export function outlookTable(shell, plan, byKind = false) {
  const why = (step, content, key) =>
    html("button", { type: "button", class: "plain cell", "data-key": `${key} ${plan.steps.indexOf(step)}`, onclick: () => shell.choose({ view: "why", plan: plan.plan, step: plan.steps.indexOf(step) }) }, content);
  const rows = [
    [plan.name, (step) => why(step, badge(step.level), "level")],
    ...(byKind ? Object.entries(format.KIND_NAMES).map(([kind, name]) => [name, (step) => useOfKind(step, kind, html("small", {}, " of budget"))]) : []),
    ["Cost", (step) => format.cost(step.status === "failed" ? null : step.cost)],
  ];
  const columns = [{ title: "Time", cell: ([name]) => name }, ...plan.steps.map((step) => ({ title: stepTitle(step), isNumber: true, cell: ([, show]) => show(step) }))];
  return new Table("The horizon", columns).show(rows);
}

export function aheadView(shell) {
  let bands = null;
  const [kinds, charts] = [html("div", {}), html("div", { class: "charts" })];
  const limits = new Table("Limits by time step", [], { page: 10 });
  const series = html("select", { onchange: () => showForecasts() });
  const [analysis, forecasts] = [new Pending(), new Pending(labelled("Single series", series), charts)];
  const element = html("div", { class: "stack" },
    card("Level, and the highest budget use of each kind", kinds),
    card("Forecasts, with the band that holds 9 of 10 outcomes", forecasts.element),
    card("Each limit in its worst state, at the forecast", analysis.element, limits.element, quiet("A dot is a limit that is not listed in that step: it is far from its budget, or behind 500 worse ones.")));

  function showLimits(subjects, risks) {
    const pairs = subjects.map((subject, at) => withOthers(subject.step, risks?.[at]));
    const worst = pairs.map((listed) => new Map(listed.toReversed().map((pair) => [pair.limit, pair])));
    const stepColumn = (subject, at) => ({
      title: stepTitle(subject.step),
      isNumber: true,
      key: (row) => (worst[at].has(row.limit) ? -pairs[at].indexOf(worst[at].get(row.limit)) : null),
      cell: (row) => {
        const pair = worst[at].get(row.limit);
        if (!pair) return subject.step.level === "unknown" ? marked("unknown", "unknown") : "·";
        const open = () => shell.pair.open(subject, pair);
        return html("button", { type: "button", class: "plain cell", title: pairWords(pair), "data-key": `${row.limit} ${at}`, onclick: open }, marked(pair.level, shortReading(pair)));
      },
    });
    limits.columns = [{ title: "Limit", key: (row) => row.limit_name, cell: (row) => named(format.sentence(row.limit_name), row.limit) }, ...subjects.map(stepColumn)];
    const rows = [...Map.groupBy(worstFirst(pairs.flat()), (pair) => pair.limit).values()].map(([first]) => first);
    limits.show(rows, subjects.some(({ step }) => step.level === "unknown") ? "Not known: this plan has no verdict." : "No limit is near its budget.");
  }

  function showForecasts() {
    const plot = (title, pick) => {
      const points = bands.flatMap(({ time, found }) => (pick(found) ? [{ x: time, y: pick(found).mw, low: pick(found).low_mw, high: pick(found).high_mw }] : []));
      if (points.length === 1) return html("p", {}, `${title}: ${format.amount(points[0].y, "MW")} (${format.number(points[0].low)} to ${format.amount(points[0].high, "MW")})`);
      return points.length > 0 && chart({ title, unit: "MW", series: [{ name: title, points }] });
    };
    const one = (found) => found.series.find((band) => band.series === series.value);
    fill(charts, plot("Load", (found) => found.load), plot("Wind and other forecast plants", (found) => found.plants), plot(format.sentence(series.selectedOptions[0]?.text ?? ""), one));
  }

  function showBands(found) {
    if (!(bands = found)) return;
    const all = new Map(found.flatMap((step) => step.found.series.map((band) => [band.series, band])));
    const widest = [...all.values()].sort((one, other) => other.high_mw - other.low_mw - (one.high_mw - one.low_mw));
    const listed = new Set([...series.options].map((option) => option.value));
    series.append(...options(widest.filter((band) => !listed.has(band.series)).map((band) => [band.series, band.name])));
    series.parentNode.hidden = !series.options.length;
    showForecasts();
  }

  function update() {
    const { id, plans } = shell.overview;
    const plan = plans.at(-1);
    const subjects = plan.steps.map((step) => shell.subject(plan, step));
    fill(kinds, outlookTable(shell, plan, true));
    showLimits(subjects, null);
    forecasts.load(() => inTurn(subjects, async ({ step, query }) => ({ time: Date.parse(step.valid_at), found: await shell.source.ask(id, "forecasts", { step: query.step }) })), showBands);
    analysis.load(
      () => inTurn(subjects, (subject) => (subject.step.status === "failed" ? null : subject.ask("risks", { contingency: "any" }))),
      (risks) => risks && shell.overview?.plans.at(-1) === plan && showLimits(subjects, risks),
    );
  }
  return { id: "ahead", title: "Ahead", element, update };
}

async function inTurn(items, ask) {
  const answers = [];
  for (const item of items) answers.push(await ask(item));
  return answers;
}
