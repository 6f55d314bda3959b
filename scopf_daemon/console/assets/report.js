// The console in a file: the same views, on answers that were worked out when it was written.

import { aheadView } from "./ahead.js";
import { comparisonView } from "./comparison.js";
import { fill, html } from "./dom.js";
import { n1View } from "./n1_table.js";
import { nowView } from "./now.js";
import { cyclesView, replayView } from "./replay.js";
import { Shell } from "./shell.js";
import { toDoView } from "./to_do.js";
import { whereView } from "./where.js";
import { whyView } from "./why.js";

const { title, overview, answers, without_grid: withoutGrid, comparison, replay } = JSON.parse(document.getElementById("content").textContent);

const source = {
  async ask(_, view, { plan, step, contingency, limit_id: limit } = {}) {
    const key = [view, plan, step, contingency, limit].filter((part) => part !== undefined).join("\n");
    if (!Object.hasOwn(answers, key)) throw new Error(withoutGrid ?? "a report holds only the worst outages and pairs");
    return answers[key];
  },
  file: async (_, name) => new Blob([answers[name]], { type: "text/csv" }),
};

const ofOne = overview && !comparison;
const shell = new Shell(source, [
  comparison && comparisonView(comparison, overview),
  replay && replayView(replay),
  replay && cyclesView(replay),
  ofOne && ((shell) => ({ ...nowView(shell), title: "Verdict" })),
  overview && n1View,
  ofOne && aheadView,
  overview && whyView,
  ofOne && overview.plans.length > 1 && toDoView,
  overview && whereView,
].filter(Boolean));
shell.overview = overview;
fill(shell.heading, "scopf-daemon ", html("small", {}, title));
fill(shell.summary, html("span", { class: "quiet" }, "A report, not live"));
shell.update();
