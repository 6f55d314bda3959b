// A plan assessed with actions taken, elements out or other forecasts. Nothing of it reaches the live plan.

import { Pending, button, card, fill, html, labelled, options, quiet, setText } from "./dom.js";
import { Finder } from "./finder.js";
import * as format from "./format.js";
import { showPicker, subjectWords } from "./picker.js";
import { pairKey } from "./readings.js";
import { pairColumns, riskChange, troubleTable } from "./risk_tables.js";
import { Table } from "./table.js";
import { badge, lostLoad } from "./verdict.js";

const ACTIONS = {
  output: { title: "Output of a unit", unit: "MW", among: "units" },
  voltage: { title: "Voltage at a bus", unit: "p.u.", among: "buses" },
  link: { title: "Power over a DC link", unit: "MW", among: "links" },
  shifter: { title: "Angle of a phase shifter", unit: "°", among: "branches" },
};

export function whatIfView(shell) {
  let [chosen, network] = [null, null];
  const [actions, out, forecasts] = [new Map(), new Map(), new Map()];
  const hasChanges = () => actions.size + out.size + forecasts.size > 0;
  const [picker, changes, outcome, present] = [html("div", { class: "controls" }), html("div", { class: "controls" }), html("div", { class: "stack" }), html("span", { class: "quiet" })];
  const fault = html("p", { class: "unknown-text", role: "alert" });
  const [elements, series] = [new Finder("elements", "A branch, a unit or a link"), new Finder("series", "load, or a plant")];
  const [mw, setPoint] = [html("input", { type: "number", step: "any" }), html("input", { type: "number", step: "any" })];
  const type = html("select", { onchange: showType }, options(Object.entries(ACTIONS).map(([key, { title }]) => [key, title])));
  const [target, unit] = [new Finder("targets", "Its name or id"), html("span", { class: "quiet" })];
  const [lists, answer] = [new Pending(), new Pending(outcome)];
  series.input.addEventListener("input", showPresent);
  const form = html("form", { onsubmit: assess },
    html("div", { class: "controls" }, labelled("Action", type), labelled("Element", target.element), labelled("New set point", setPoint), unit),
    html("div", { class: "controls" }, labelled("Take out", elements.element), labelled("Change the forecast of", series.element), labelled("to, in MW", mw), present),
    html("div", { class: "controls" }, html("button", { class: "primary" }, "Assess"), quiet("Each change adds to those before it.")), fault, changes);
  const element = html("div", { class: "stack" }, picker,
    card("What if", quiet("The plan's other set points stay, and the units make up for any imbalance by their participation. The live plan is not touched."), form, lists.element), answer.element);

  function showPresent() {
    const band = series.items.find((item) => item.id === series.id);
    setText(present, band ? `It is ${format.amount(band.mw, "MW")} now.` : "");
  }

  function showType() {
    target.items = network?.[ACTIONS[type.value].among] ?? [];
    setText(unit, ACTIONS[type.value].unit);
  }

  const take = ({ type, id, name, to }) => actions.set(`${type} ${id}`, { type, id, name, to });

  function tryOnStanding(remedy) {
    for (const list of [actions, out, forecasts]) list.clear();
    remedy.forEach(take);
    chosen = null;
    shell.choose({ view: "what-if", plan: "standing", step: null });
  }

  function showChanges() {
    const chip = (list, key, text) => button(`${text} ✕`, () => list.delete(key) && ask(), { "aria-label": `Undo: ${text}` });
    const actionWords = ({ type, name, to }) => `${type === "voltage" ? "Voltage at " : ""}${name} to ${to}${type === "shifter" ? "" : " "}${ACTIONS[type].unit}`;
    fill(changes, [...actions].map(([key, action]) => chip(actions, key, actionWords(action))), [...out].map(([id, name]) => chip(out, id, `${name} is out`)), [...forecasts].map(([id, size]) => chip(forecasts, id, `${id} at ${format.amount(size, "MW")}`)));
  }

  function assess(event) {
    event.preventDefault();
    const [id, name, moved] = [elements.id, series.id, target.id];
    const faults = [
      Boolean(moved) === (setPoint.value === "") && "An action needs both an element and its new set point.",
      Boolean(name) === (mw.value === "") && "A forecast needs both a series and its MW.",
      !(id || name || moved || hasChanges()) && "Name an action, an element to take out, or a forecast to change.",
    ];
    setText(fault, faults.find(Boolean) ?? "");
    if (fault.textContent) return;
    if (moved) take({ type: type.value, id: moved, name: target.items.find((item) => item.id === moved)?.name ?? moved, to: Number(setPoint.value) });
    if (id) out.set(id, elements.items.find((item) => item.id === id)?.name ?? id);
    if (name) forecasts.set(name, Number(mw.value));
    form.reset();
    showType();
    showPresent();
    ask();
  }

  function ask() {
    const subject = shell.focus;
    const body = { actions: [...actions.values()], out: [...out.keys()], forecasts: Object.fromEntries(forecasts) };
    showChanges();
    answer.load(
      async () => (hasChanges() ? subject.ask("what-if", {}, body) : null),
      (step) => fill(outcome, step && describe(subject, step)),
    );
  }

  function update() {
    const { run, query, step } = shell.focus;
    showPicker(picker, shell);
    // A new run leaves the answer to be read. Another choice, or a verdict that is withdrawn, does not.
    const choice = JSON.stringify([shell.choice.run, shell.choice.plan, shell.choice.step, step.status === "failed", step.level === "unknown"]);
    if (choice !== chosen) ask();
    chosen = choice;
    lists.load(async () => [await shell.source.ask(run, "network"), await shell.source.ask(run, "forecasts", { step: query.step })], (found) => {
      if (!found) return;
      const bands = found[1];
      network = found[0];
      showType();
      elements.items = [...network.branches, ...network.units, ...network.links];
      series.items = [bands.load, ...bands.series].map((band) => ({ ...band, id: band.series }));
      showPresent();
    });
  }
  showType();
  return { id: "what-if", title: "What if", element, update, tryOnStanding };
}

function describe(subject, step) {
  const pairs = new Table("Breaches with the changes", pairColumns(() => step.weighting).slice(0, -1), { page: 10 });
  const asIs = new Set(subject.step.pairs.filter((pair) => pair.is_breach).map(pairKey));
  pairs.columns.push({ title: "New", cell: (pair) => (asIs.has(pairKey(pair)) ? "" : "new") });
  const verdict = card(["With the changes ", html("small", {}, `${subjectWords(subject)}; Assess asks the newest run`)],
    html("p", { class: "what-if-verdict" }, badge(subject.step.level), " → ", badge(step.level)),
    html("p", { class: "sentence" }, `${step.sentence}.`),
    lostLoad(step),
    step.notes.filter((note) => !subject.step.notes.includes(note)).map((note) => quiet(format.sentence(note))));
  return [
    html("div", { class: "columns" }, verdict, card("Risk", riskChange(["As it is", subject.step], ["with the changes", step]))),
    step.pairs.length > 0 && card("Breaches", pairs.show(step.pairs)),
    step.troubles.length > 0 && card("Outages with no solution, or that split the grid", troubleTable((one) => step.why_unsolved[one.id]).show(step.troubles)),
  ];
}
