// One pair, explained. The dialog stays with the run that it was opened on.

import { chart } from "./chart.js";
import { Pending, button, facts, fill, html, quiet } from "./dom.js";
import * as format from "./format.js";
import { subjectWords } from "./picker.js";
import { pairWords, reading } from "./readings.js";
import { shadowPrice } from "./risk_tables.js";
import { Table } from "./table.js";
import { badge, budgetUse } from "./verdict.js";

const POINTS = 160;

export class PairDialog {
  constructor(shell) {
    this.shell = shell;
    this.element = html("dialog", { class: "pair", "aria-labelledby": "pair-title", onclick: (event) => event.target === this.element && this.element.close() });
  }

  // `pair` is a whole row, or only its contingency and its limit.
  open(subject, pair) {
    const [title, figures, body] = [html("h2", { id: "pair-title" }, pair.limit), html("div", {}), html("div", {})];
    const pending = new Pending(body);
    let shown = pair;
    const describe = (row) => {
      shown = row;
      title.textContent = pairWords(row);
      fill(figures, row.kind === "collapse" ? collapseFacts(row) : pairFacts(row, subject.step.weighting));
    };
    if (pair.limit_name) describe(pair);
    const top = html("div", { class: "dialog-top" }, title, button("Close", () => this.element.close()));
    fill(this.element, html("div", {}, top, quiet(subjectWords(subject)), figures, pending.element));
    if (!this.element.open) this.element.showModal();
    if (pair.limit.startsWith("ramp:")) return fill(body, quiet("The unit cannot reach this set point within its ramp rate. No forecast error bears on that."));
    pending.load(() => subject.ask("pair", { contingency: pair.contingency, limit_id: pair.limit }), (found) => {
      if (!found) return;
      if (!pair.limit_name) describe(subject.step.pairs.find((one) => one.limit === pair.limit && one.contingency === pair.contingency) ?? found.pair);
      const toMap = () => {
        this.element.close();
        this.shell.choose({ view: "where", ...subject.query, outage: pair.contingency, at: found.place });
      };
      fill(body, found.pair.kind !== "collapse" && distribution(found, shown.is_far_from_linear), html("div", { class: "columns" }, drivers(found), reliefs(found)), found.place && button("Show on the map", toMap));
    });
  }
}

function pairFacts(pair, weighting) {
  const isFar = pair.is_far_from_linear;
  const figures = facts([
    pair.level !== "none" && ["Level", badge(pair.level)],
    pair.value !== null && ["At the forecast", reading(pair)],
    ["Budget use", budgetUse(pair.budget_use, "none")],
    ["Probability", format.percent(pair.probability)],
    ["Expected violation", format.amount(pair.expected_violation, pair.unit)],
    ["Budget", format.risk(pair.budget, pair, weighting)],
    isFar && ["True risk", format.risk(pair.risk, pair, weighting)],
    isFar && ["Linearised risk", format.risk(pair.linear_risk, pair, weighting)],
    [pair.excess > 0 ? "Excess at the forecast" : "Room at the forecast", format.amount(pair.excess === null ? null : Math.abs(pair.excess), pair.unit)],
    ["Deviation", format.amount(pair.std, pair.unit)],
    pair.shadow_price !== null && ["Shadow price", shadowPrice(pair.shadow_price, pair)],
  ]);
  return [figures, isFar && quiet("The deviation and the curve are the linearisation at the forecast. Further out the grid responds otherwise, as where a bus reaches its reactive limit or a unit saturates. The verdict goes by the true risk.")];
}

function collapseFacts(pair) {
  const figures = facts([
    pair.level !== "none" && ["Level", badge(pair.level)],
    ["Budget use", budgetUse(pair.budget_use, "none")],
    ["Probability", format.probability(pair.risk)],
    ["Budget", format.probability(pair.budget)],
    pair.excess < 0 && ["Distance to collapse", format.amount(-pair.excess, pair.unit)],
    pair.shadow_price !== null && ["Shadow price", shadowPrice(pair.shadow_price, pair)],
  ]);
  return [figures, quiet("This is the probability of forecast errors at which this state has no power flow solution. They count towards no other limit.")];
}

function distribution({ pair, value, bound, is_upper: isUpper, rating_mva: rating, shape }, isFarFromLinear) {
  const spread = Math.max(pair.std, Math.abs(pair.excess) / 100, 1e-3);
  const around = Array.from({ length: POINTS + 1 }, (_, at) => value + spread * 9 * (at / POINTS - 0.5));
  const ends = [bound - 0.15 * Math.abs(pair.excess), bound, bound + 0.15 * Math.abs(pair.excess)];
  const density = (x) => shape.reduce((total, [weight, scale]) => total + (weight / scale) * Math.exp(-0.5 * ((x - value) / (spread * scale)) ** 2), 0);
  const points = [...around, ...ends].sort((a, b) => a - b).map((x) => ({ x, y: density(x), low: 0, high: density(x) }));
  const beyond = points.filter((point) => (isUpper ? point.x >= bound : point.x <= bound));
  const side = bound >= value ? 1 : -1;
  const limitWords = rating ? `rating, ${format.amount(rating, "MVA")}` : `limit, ${format.amount(bound, pair.unit, 1)}`;
  const titles = isFarFromLinear
    ? ["The linearisation at the forecast, not the true distribution", "The linearisation at the forecast: small errors do not move it, but larger ones do"]
    : ["Where it may come out; the shaded part is past the limit", "No forecast error reaches it"];
  return chart({
    title: titles[pair.std > 0 ? 0 : 1],
    xUnit: pair.unit,
    xTitle: pair.limit.startsWith("reserve:") ? "shortfall of reserve, MW" : pair.unit,
    isBare: true,
    series: [{ points: points.map(({ x, y }) => ({ x, y })) }, { points: beyond, bandClass: "beyond" }],
    rules: [{ x: bound, label: limitWords, side }, { x: value, label: `forecast, ${format.amount(value, pair.unit, 1)}`, side: -side, row: 1 }],
  });
}

function drivers({ pair, drivers }) {
  const table = new Table("Drivers", [
    { title: "Forecast error of", cell: (one) => one.name },
    { title: "Share", hint: "Of the variance. A negative one offsets the others", isNumber: true, cell: (one) => format.percent(one.share) },
    { title: "Deviation", isNumber: true, cell: (one) => format.amount(one.std_mw, "MW") },
    { title: "Worse if", cell: (one) => (one.effect_per_mw > 0 ? "higher" : "lower") },
  ]);
  return html("section", {}, html("h3", {}, "What drives it"), table.show(drivers, pair.std > 0 ? "No single error stands out." : pair.is_far_from_linear ? "No error moves it near the forecast." : "No forecast error."));
}

function reliefs({ pair, reliefs }) {
  const table = new Table("Relief", [
    { title: "Set point", cell: (one) => (one.unit === "MW" ? one.name : `Voltage at ${one.name}`) },
    { title: "Move", isNumber: true, cell: (one) => format.signed(one.move, one.unit) },
    { title: "Relief", isNumber: true, cell: (one) => format.amount(one.relief, pair.unit) },
    { title: "Room", hint: "How far it can move that way", isNumber: true, cell: (one) => format.amount(one.room, one.unit) },
  ]);
  return html("section", {}, html("h3", {}, "What relieves it"), table.show(reliefs, "No running unit has room that would help."),
    reliefs.length > 0 && quiet("Each move alone, with the other units making up for it. It may harm other limits."));
}
