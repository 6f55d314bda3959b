// The network, drawn anew in screen units at each move. Elements of one look share a path, so thousands stay quick.

import { button, fill, html, setText, svg } from "./dom.js";
import * as format from "./format.js";
import { reading, shortReading } from "./readings.js";
import { BREACH_RATIO, MARKS as LEVEL_MARKS, NEAR_RATIO } from "./verdict.js";

const LOOKS = ["off", "normal", "link", "near", "advisory", "lost", "warning", "unsolved", "critical"]; // drawn in this order
const LEGEND = { normal: "within budget", near: "at its budget", advisory: "unit at its own limit", warning: "◆ warning", critical: "▲ critical", unsolved: "? no solution if lost", lost: "✕ taken out", link: "DC link", off: "out of service" };
const MARKS = { critical: LEVEL_MARKS.critical, warning: LEVEL_MARKS.warning, unsolved: "?", lost: "✕" };
const [MARGIN, REACH, MOST_LABELS, MOST_NAMED_BUSES, LONGEST_NAME] = [28, 12, 25, 120, 24];

export class NetworkMap {
  #isOfAllStates = false;
  #items = [];
  #view = { x: 0.5, y: 0.5, zoom: 1 };
  #extent = null;
  #chosen = null;

  constructor(onPick) {
    this.canvas = svg("svg", { class: "map", tabindex: 0, role: "img", "aria-label": "The network. Arrow keys move it; plus, minus and 0 zoom." });
    this.readout = html("p", { class: "readout" });
    this.legend = html("p", { class: "legend" });
    const zoomButton = (text, name, act) => button(text, act, { "aria-label": name, title: name });
    const tools = html("div", { class: "map-tools" },
      zoomButton("+", "Zoom in", () => this.#zoom(1.6)), zoomButton("−", "Zoom out", () => this.#zoom(1 / 1.6)), zoomButton("⤢", "Show all", () => this.#showAll()));
    this.element = html("div", { class: "map-frame" }, this.canvas, tools, this.readout, this.legend);
    new ResizeObserver(() => this.#draw()).observe(this.canvas);
    this.#listen(onPick);
  }

  // `unsolved` are the ids of the contingencies that have no power flow solution. `risks.pairs` come worst first, one for each limit.
  show(network, risks, unsolved) {
    this.#isOfAllStates = risks.contingency === "any";
    const lost = new Set(risks.lost);
    const unitsAt = Map.groupBy(network.units, (unit) => unit.buses[0]);
    const places = new Map(risks.pairs.map((pair, at) => [pair.limit, at]));
    const item = (element, points, units = []) => {
      const spot = risks.spots[element.id];
      const gone = [element, ...units].find((one) => lost.has(one.id));
      const fatal = [element, ...units].find((one) => unsolved.has(one.id));
      // A spot names the limit with the highest budget use, and at a bus a unit's own limit may hide that of the voltage.
      const limits = [spot?.limit, ...(points.length > 1 ? ["flow", "normal_flow"] : ["vmin", "vmax"]).map((label) => `${label}:${shortId(element.id)}`)];
      const order = Math.min(...limits.map((limit) => places.get(limit) ?? Infinity));
      const pair = spot && risks.pairs[order];
      const level = pair?.level ?? unlistedLevel(spot);
      const quiet = !spot ? "off" : level === "advisory" ? level : spot.budget_use >= NEAR_RATIO ? "near" : "normal";
      const look = level === "critical" ? level : fatal ? "unsolved" : level === "warning" ? level : gone ? "lost" : quiet;
      const name = shortened((look === level ? element : (fatal ?? gone ?? element)).name);
      const label = look === level && pair ? `${name}: ${shortReading(pair)}` : name;
      return { id: element.id, name: element.name, points, spot, pair, look, label, order };
    };
    const ends = (element) => element.buses.map((bus) => network.buses[bus]);
    this.#items = [
      ...network.buses.map((bus, at) => item(bus, [bus], unitsAt.get(at))),
      ...network.branches.map((branch) => item(branch, ends(branch))),
      ...network.links.map((link) => ({ ...item(link, ends(link)), look: lost.has(`${link.id}:from`) ? "lost" : "link" })),
    ];
    const extent = ["x", "y"].map((side) => network.buses.reduce((most, bus) => Math.max(most, bus[side]), 0.01));
    const isOther = String(extent) !== String(this.#extent);
    this.#extent = extent;
    const looks = Object.keys(LEGEND).filter((look) => ["normal", "warning", "critical"].includes(look) || this.#items.some((one) => one.look === look));
    fill(this.legend, looks.map((look) => html("span", {}, svg("svg", { viewBox: "0 0 30 8", class: "sample" }, svg("path", { class: `branch ${look}`, d: look === "advisory" ? "M20 4h0" : "M2 4H28" })), LEGEND[look])));
    this.#describe(this.#items.find((one) => one.id === this.#chosen));
    if (isOther) this.#showAll();
    else this.#draw();
  }

  goTo(id) {
    const item = this.#items.find((one) => one.id === id);
    if (!item) return;
    const [first, last] = [item.points[0], item.points.at(-1)];
    const zoom = Math.min(Math.max(Math.sqrt(this.#items.length) / 9, 1), 0.6 / Math.hypot(first.x - last.x, first.y - last.y));
    this.#view = { x: (first.x + last.x) / 2, y: (first.y + last.y) / 2, zoom };
    this.#chosen = id;
    this.#describe(item);
    this.#draw();
  }

  #showAll() {
    if (this.#extent) this.#view = { x: this.#extent[0] / 2, y: this.#extent[1] / 2, zoom: 1 };
    this.#draw();
  }

  #frame() {
    const { width, height } = this.canvas.getBoundingClientRect();
    const scale = this.#view.zoom * Math.min((width - 2 * MARGIN) / this.#extent[0], (height - 2 * MARGIN) / this.#extent[1]);
    const project = (point) => [width / 2 + (point.x - this.#view.x) * scale, height / 2 - (point.y - this.#view.y) * scale];
    return { width, height, scale, project };
  }

  #move(right, down) {
    const { scale } = this.#frame();
    this.#view.x += right / scale;
    this.#view.y -= down / scale;
    this.#draw();
  }

  // What lies at this offset from the middle stays there.
  #zoom(factor, right = 0, down = 0) {
    if (!this.#extent) return;
    const before = this.#view.zoom;
    this.#view.zoom = Math.min(Math.max(before * factor, 0.5), 500);
    const gain = this.#view.zoom / before - 1;
    this.#move(right * gain, down * gain);
  }

  #draw() {
    if (!this.#extent || !this.canvas.getBoundingClientRect().width) return;
    const { width, height, project } = this.#frame();
    const paths = Object.fromEntries(LOOKS.map((look) => [look, { branch: "", bus: "" }]));
    const visible = [];
    for (const item of this.#items) {
      const [[x, y], [toX, toY]] = (item.ends = [project(item.points[0]), project(item.points.at(-1))]);
      if (Math.max(x, toX) < 0 || Math.min(x, toX) > width || Math.max(y, toY) < 0 || Math.min(y, toY) > height) continue;
      visible.push(item);
      paths[item.look][item.points.length > 1 ? "branch" : "bus"] += segment(item.ends);
    }
    const buses = visible.filter((item) => item.points.length === 1);
    const chosen = visible.find((item) => item.id === this.#chosen);
    const abnormal = visible.filter((item) => item.look in MARKS).sort((one, other) => LOOKS.indexOf(other.look) - LOOKS.indexOf(one.look) || one.order - other.order);
    const worthNames = new Set([chosen, ...abnormal.slice(0, MOST_LABELS), ...(buses.length <= MOST_NAMED_BUSES ? buses : [])]);
    this.canvas.classList.toggle("dense", buses.length > 400);
    this.canvas.replaceChildren(
      svg("path", { class: "chosen", d: chosen && segment(chosen.ends) }),
      ...LOOKS.flatMap((look) => ["branch", "bus"].map((kind) => svg("path", { class: `${kind} ${look}`, d: paths[look][kind] }))),
      ...labels([...worthNames].filter(Boolean), width, parseFloat(getComputedStyle(this.canvas).fontSize)),
    );
  }

  #nearest(event) {
    const box = this.canvas.getBoundingClientRect();
    let [best, least] = [null, REACH];
    for (const item of this.#items.filter((one) => one.ends)) {
      // Buses and marked elements are small or rare, so they win a tie.
      const away = distance(event.clientX - box.left, event.clientY - box.top, item.ends) - 5 * (item.points.length === 1) - 3 * (LOOKS.indexOf(item.look) >= LOOKS.indexOf("near"));
      if (away < least) [best, least] = [item, away];
    }
    return best;
  }

  #describe(item) {
    if (!item) return setText(this.readout, "Point at a branch or a bus to read it. Drag to move, and scroll to zoom.");
    const { spot, pair } = item;
    const value = item.points.length === 1 ? format.amount(spot?.value, "p.u.", 3) : spot?.value === null ? "no rating" : format.amount(spot?.value, "% of rating", 0);
    const risk = pair ? `${pair.level === "none" ? "" : `${pair.level}: `}${pair.limit_name}, ${reading(pair)}; click for why` : spot?.limit ? "click for its risk" : "no risk to speak of";
    setText(this.readout, `${item.name} (${item.id}): ${spot ? `${value}${this.#isOfAllStates && spot.value !== null ? " when intact" : ""}; ${risk}` : LEGEND[item.look]}`);
  }

  #listen(onPick) {
    let drag = null;
    const on = (name, act) => this.canvas.addEventListener(name, (event) => this.#extent && act(event), { passive: false });
    on("pointerdown", (event) => {
      drag = { x: event.clientX, y: event.clientY, travelled: 0 };
      this.canvas.setPointerCapture(event.pointerId);
    });
    on("pointermove", (event) => {
      if (!drag) return this.#describe(this.#nearest(event));
      const [right, down] = [drag.x - event.clientX, drag.y - event.clientY];
      drag = { x: event.clientX, y: event.clientY, travelled: drag.travelled + Math.hypot(right, down) };
      this.#move(right, down);
    });
    on("pointerup", (event) => {
      const item = drag?.travelled < 4 && this.#nearest(event);
      drag = null;
      if (item?.pair || item?.spot?.limit) onPick(item.pair ?? item.spot);
    });
    on("pointercancel", () => (drag = null));
    on("wheel", (event) => {
      event.preventDefault();
      const box = this.canvas.getBoundingClientRect();
      this.#zoom(event.deltaY < 0 ? 1.25 : 0.8, event.clientX - box.left - box.width / 2, event.clientY - box.top - box.height / 2);
    });
    on("keydown", (event) => {
      const way = { ArrowLeft: [-60, 0], ArrowRight: [60, 0], ArrowUp: [0, -60], ArrowDown: [0, 60] }[event.key];
      const factor = { "+": 1.6, "=": 1.6, "-": 1 / 1.6 }[event.key];
      if (event.ctrlKey || event.metaKey || event.altKey || !(way || factor || event.key === "0")) return;
      event.preventDefault();
      event.stopPropagation();
      if (way) this.#move(...way);
      else if (factor) this.#zoom(factor);
      else this.#showAll();
    });
  }
}

// A label that finds no room is left out, and that must not befall an overload for its long name.
const shortened = (name) => (name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 1)}…` : name);

const shortId = (id) => id.replace(/^(bus|branch):/, ""); // as it stands in a limit's id

// Behind hundreds of worse ones, a breach has no row to give its level.
function unlistedLevel(spot) {
  if (!(spot?.budget_use > BREACH_RATIO)) return "none";
  return /^[pq]m(in|ax):/.test(spot.limit) ? "advisory" : "warning";
}

const segment = ([[x, y], [toX, toY]]) => `M${x.toFixed(1)} ${y.toFixed(1)}L${toX.toFixed(1)} ${toY.toFixed(1)}`;

function distance(x, y, [[fromX, fromY], [toX, toY]]) {
  const [alongX, alongY] = [toX - fromX, toY - fromY];
  const part = Math.min(Math.max(((x - fromX) * alongX + (y - fromY) * alongY) / (alongX ** 2 + alongY ** 2 || 1), 0), 1);
  return Math.hypot(x - fromX - part * alongX, y - fromY - part * alongY);
}

// Earlier ones have the right of way.
function labels(items, width, size) {
  const taken = [];
  return items.flatMap((item) => {
    const text = item.look in MARKS ? `${MARKS[item.look]} ${item.label}` : item.name;
    const [x, y] = [0, 1].map((side) => (item.ends[0][side] + item.ends[1][side]) / 2);
    const length = (item.look in MARKS ? 0.68 : 0.6) * size * text.length;
    const isFree = (box) => box.left >= 0 && box.left + length <= width && !taken.some((other) => box.left < other.right && other.left < box.left + length && Math.abs(box.y - other.y) < 1.2 * size);
    const box = [x + 8, x - 8 - length].flatMap((left) => [{ left, y: y - 5 }, { left, y: y + size + 2 }]).find(isFree);
    if (!box) return [];
    taken.push({ ...box, right: box.left + length });
    const isLeft = box.left < x;
    return [svg("text", { x: isLeft ? x - 8 : box.left, y: box.y, class: item.look, "text-anchor": isLeft ? "end" : null }, text)];
  });
}
