// The choice of plan and time step, which several views share.

import { button, fill, html } from "./dom.js";
import * as format from "./format.js";
import { MARKS, worstStep } from "./verdict.js";

export const subjectWords = ({ plan, step }) => plan.name + (step.valid_at ? `, ${format.time(step.valid_at)}` : "");

export function showPicker(element, shell) {
  const focus = shell.focus;
  const choice = (text, level, isChosen, key, changes) =>
    button(level === "none" ? text : `${text} ${MARKS[level]}`, () => shell.choose(changes), { "aria-pressed": String(isChosen), "data-key": key });
  const plans = shell.overview.plans.map((plan) => choice(plan.name, worstStep(plan).level, plan === focus.plan, plan.plan, { plan: plan.plan, step: null }));
  const steps = focus.plan.steps.flatMap((step, at) =>
    step.valid_at ? [choice(format.time(step.valid_at), step.level, step === focus.step, `step ${at}`, { plan: focus.plan.plan, step: at })] : []);
  const group = (name, buttons) => buttons.length > 0 && html("div", { class: "choices", role: "group", "aria-label": name }, buttons);
  fill(element, group("Plan", plans), group("Time step", steps));
}
