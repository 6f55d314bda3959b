// The frame around the views, and what is chosen. The choice lives in the address, so Back and bookmarks work.

import { button, fill, html, quiet } from "./dom.js";
import { PairDialog } from "./pair.js";
import { worstStep } from "./verdict.js";

const THEMES = ["auto", "light", "dark"];

export class Shell {
  overview = null;
  absence = "Nothing is known yet."; // why there is no overview

  // `source` has ask(run, view, query) and file(run, name, query), and may be `isLive`.
  // A view has an id, a title, an element and update().
  constructor(source, makers) {
    this.source = source;
    this.heading = html("h1", {}, "scopf-daemon");
    this.summary = html("div", { class: "summary" });
    this.banner = html("div", { class: "banners" });
    this.pair = new PairDialog(this);
    this.views = makers.map((make) => make(this));
    this.tabs = html("nav", { "aria-label": "Views" });
    this.main = html("main", {});
    this.theme = themeSwitch();
    this.#readAddress();
    document.body.replaceChildren(html("header", {}, html("div", { class: "top" }, this.heading, this.tabs, this.summary, this.theme), this.banner), this.main, this.pair.element);
    addEventListener("popstate", () => this.#follow());
    addEventListener("keydown", (event) => this.#shortcut(event));
  }

  onChoice = () => this.update();

  choose(changes) {
    const query = new URLSearchParams(Object.entries({ ...this.choice, ...changes }).filter(([, value]) => value !== null));
    history.pushState(null, "", `#${query}`);
    this.#follow();
  }

  // Unless a person has chosen, the place to look is the first plan that needs action, or else the first with a verdict.
  get focus() {
    const { plans } = this.overview;
    const needsAction = (step) => step.status === "breach" && step.level !== "advisory";
    const plan = plans.find((one) => one.plan === this.choice.plan) ?? plans.find((one) => one.steps.some(needsAction)) ?? plans.find((one) => worstStep(one).status !== "failed") ?? plans[0];
    return this.subject(plan, plan.steps[this.choice.step] ?? worstStep(plan));
  }

  subject(plan, step) {
    const run = this.overview.id;
    const query = { plan: plan.plan, step: plan.steps.indexOf(step) };
    const ask = async (view, more, body) => {
      if (step.status === "failed") throw new Error(step.reason ?? "this plan has no verdict");
      return body ? this.source.post(run, view, query, body) : this.source.ask(run, view, { ...query, ...more });
    };
    return { run, plan, step, query, ask };
  }

  update() {
    const view = this.views.find((one) => one.id === this.choice.view) ?? this.views[0];
    fill(this.tabs, this.views.map((one, at) =>
      button(one.title, () => this.choose({ view: one.id }), { "aria-current": one === view && "page", "aria-keyshortcuts": at + 1, title: `Key ${at + 1}` })));
    if (!this.overview && !view.standsAlone) return fill(this.main, quiet(this.absence));
    if (view.element.parentNode !== this.main) {
      fill(this.main, view.element);
      scrollTo(0, 0);
    }
    view.update();
  }

  #readAddress() {
    this.choice = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  }

  #follow() {
    this.#readAddress();
    this.onChoice();
  }

  #shortcut(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || event.target.closest("input, select, dialog[open]")) return;
    if (event.key === "/") {
      event.preventDefault();
      this.main.querySelector("input")?.focus();
    } else if (/^[1-9]$/.test(event.key) && this.views[event.key - 1]) this.choose({ view: this.views[event.key - 1].id });
  }
}

// A browser may refuse storage to a page, and the console works without.
export function stored(storage, key, value) {
  try {
    if (value !== undefined) window[storage].setItem(key, value);
    return window[storage].getItem(key);
  } catch {
    return value ?? null;
  }
}

function themeSwitch() {
  const apply = (theme) => {
    document.documentElement.dataset.theme = theme;
    control.textContent = `Theme: ${theme}`;
  };
  const next = () => THEMES[(THEMES.indexOf(document.documentElement.dataset.theme) + 1) % THEMES.length];
  const control = button("Theme", () => apply(stored("localStorage", "scopf-theme", next())));
  apply(stored("localStorage", "scopf-theme") ?? "auto");
  return control;
}
