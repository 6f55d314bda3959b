// The network by level: over all outages, intact, or after one.

import { Pending, card, fill, html, labelled, options, setText } from "./dom.js";
import { Finder } from "./finder.js";
import { NetworkMap } from "./map.js";
import { showPicker } from "./picker.js";
import { pairKey, shortReading, worstFirst } from "./readings.js";
import { briefPairColumns, noPairs } from "./risk_tables.js";
import { Table } from "./table.js";

export class RiskMap {
  constructor(shell, onShown = () => {}) {
    this.map = new NetworkMap((spot) => shell.pair.open(this.subject, spot));
    this.pending = new Pending(this.map.element);
    Object.assign(this, { shell, onShown, element: this.pending.element });
  }

  show(subject, contingency) {
    const ask = async () => {
      const risks = await subject.ask("risks", { contingency });
      if (!risks.is_solved) throw new Error("this outage has no power flow solution, so the grid is not secure and its flows are unknown");
      return [await this.shell.source.ask(subject.run, "network"), { ...risks, pairs: worstOfEachLimit(subject.step, risks) }];
    };
    this.pending.load(ask, (found) => {
      this.subject = subject;
      const unsolved = subject.step.troubles.filter((one) => one.outcome !== "islanded" && contingency === "any");
      if (found) this.map.show(...found, new Set(unsolved.map((one) => one.id)));
      this.onShown(...(found ?? []));
    });
  }
}

// The result's own pairs have the study's levels. The analysis adds the limits that the result does not list.
function worstOfEachLimit(step, risks) {
  const own = step.pairs.filter((pair) => pair.is_breach && [pair.contingency, "any"].includes(risks.contingency));
  const listed = new Set(own.map(pairKey));
  const all = worstFirst([...own, ...risks.pairs.filter((pair) => !listed.has(pairKey(pair)))]);
  return [...Map.groupBy(all, (pair) => pair.limit).values()].map(([worst]) => worst);
}

export function whereView(shell) {
  let visited = null;
  const [picker, remark] = [html("div", { class: "controls" }), html("span", { class: "quiet", role: "status" })];
  const state = html("select", { onchange: () => shell.choose({ outage: state.value, at: null }) });
  const outages = new Finder("outages", "A branch or a unit", (id) => {
    outages.input.value = "";
    shell.choose({ outage: id, at: null });
  });
  const places = new Finder("places", "A bus or a branch", (id) => {
    setText(remark, places.items.some((item) => item.id === id) ? "" : "No single bus or branch has that name.");
    map.map.goTo(id);
  });
  const pairs = new Table("Pairs in this state", briefPairColumns(shortReading), { page: 12, onOpen: (pair) => shell.pair.open(map.subject, pair) });
  const map = new RiskMap(shell, (network, risks) => {
    pairs.show(risks?.pairs ?? [], risks ? noPairs(map.subject.step) : "Not known.");
    if (!network) return;
    outages.items = [...network.branches, ...network.units, ...network.links];
    places.items = [...network.buses, ...network.branches];
    setText(remark, network.has_coordinates ? "" : "The case has no coordinates, so this layout is automatic.");
    showStates();
    if (shell.choice.at !== visited) map.map.goTo((visited = shell.choice.at));
  });
  const element = html("div", { class: "stack where" }, picker,
    html("div", { class: "controls" }, labelled("State", state), labelled("Another outage", outages.element), labelled("Find", places.element), remark),
    html("div", { class: "columns wide-first" }, html("section", { class: "card" }, map.element), card("The worst limits here", pairs.element)));

  function showStates() {
    const { step } = shell.focus;
    const chosen = shell.choice.outage ?? "any";
    const names = new Map([["any", "The worst of all states"], ["base", "Intact grid"]]);
    const add = (id, name) => names.has(id) || names.set(id, `Without ${name}`);
    step.pairs.slice(0, 100).forEach((pair) => add(pair.contingency, pair.contingency_name));
    step.troubles.slice(0, 30).forEach((one) => add(one.id, one.name));
    add(chosen, outages.items.find((item) => item.id === chosen)?.name ?? chosen);
    if (document.activeElement !== state || !state.options.length) fill(state, options([...names]));
    state.value = chosen;
  }

  function update() {
    showPicker(picker, shell);
    showStates();
    map.show(shell.focus, shell.choice.outage ?? "any");
  }
  return { id: "where", title: "Where", element, update };
}
