// The console of a running daemon. A verdict stands only while the daemon keeps confirming it.

import { aheadView } from "./ahead.js";
import { alertsView } from "./alerts.js";
import { Api } from "./api.js";
import { button, fill, html, setText } from "./dom.js";
import * as format from "./format.js";
import { historyView } from "./history.js";
import { n1View } from "./n1_table.js";
import { nowView } from "./now.js";
import { Shell } from "./shell.js";
import { toDoView } from "./to_do.js";
import { badge, levelWords, withdrawn } from "./verdict.js";
import { whatIfView } from "./what_if.js";
import { whereView } from "./where.js";
import { whyView } from "./why.js";

const [POLL_MS, SILENCE_SECONDS, PATIENCE_MS] = [1000, 6, 30000];

const api = new Api(() => poll());
const shell = new Shell(api, [nowView, n1View, aheadView, whyView, toDoView, whereView, whatIfView, alertsView, historyView]);
const [alarm, past] = [html("div", { class: "banner alarm", role: "alert" }), html("div", { class: "banner" })];
const doubts = html("div", {});
const [verdicts, clocks] = [html("span", { class: "verdicts" }), html("div", { class: "clocks" })];
const hold = button("Hold", () => shell.choose({ run: latest.id }), { title: "Stay on this run while newer ones come" });

let latest = null; // the overview of the run that `api.status` names
let latestReading = null;
let held = { id: null };
let heard = null;
let fault = null;
let isPolling = false;
let shown = "";

// The wall clock can be set back, and the other one stands still while the machine sleeps.
const stamp = () => [Date.now(), performance.now()];
const silence = () => (heard ? Math.max(...stamp().map((now, at) => now - heard[at])) / 1000 : Infinity);

async function poll() {
  if (isPolling || api.dialog.open) return;
  isPolling = true;
  try {
    const [asked, signal] = [stamp(), AbortSignal.timeout(PATIENCE_MS)];
    const status = await api.get("status", {}, signal);
    const { run } = status;
    // One run reads otherwise when it goes stale, when a doubt comes or goes, when its remedy arrives, and under a newer standing verdict.
    const reading = JSON.stringify([{ ...run, age_seconds: null }, status.doubts]);
    const overview = !run ? null : reading === latestReading ? latest : await api.overview(run.id, signal);
    if (reading !== latestReading && held.id && held.id === run?.id) held.overview = overview;
    [api.status, latest, latestReading, heard, fault] = [status, overview, reading, asked, null];
  } catch (error) {
    fault = error.message;
  }
  isPolling = false;
  show();
}

function blindness() {
  const cause = fault ?? (heard && silence() > SILENCE_SECONDS ? "the daemon does not answer" : null);
  return cause && `no connection: ${cause}`;
}

function outdated(run) {
  if (run?.superseded) return "superseded: the grid has been reported otherwise since this result";
  if (run?.stale) return api.status.is_solving && run.standing_status !== "failed" ? "a cycle is under way" : "stale result: no cycle has finished in time";
  return null;
}

function doubtBanner({ cause, detail, since }) {
  const refusal = html("span", { role: "status" });
  const dismiss = () => confirm(`Trust the inputs as they are, although ${detail}?`) &&
    api.remove(`doubts/${cause}`).then(poll, (error) => setText(refusal, ` Not dismissed: ${error.message}.`));
  return html("div", { class: "banner alarm", role: "alert", "data-doubt": cause },
    `? In doubt since ${format.fullTime(since)}: ${detail}. Nothing reads as secure meanwhile. `, button("Dismiss", dismiss, { "data-key": `dismiss ${cause}` }), refusal);
}

function show(isChosen = false) {
  const blind = blindness();
  const { status } = api;
  const run = blind ? null : status?.run;
  const warning = blind ?? outdated(run);
  const isStandingKnown = Boolean(run) && run.standing_status !== "failed";
  const unknown = isStandingKnown ? "There is no recommendation for the grid as it is" : "Whether the grid is secure is not known";
  setText(alarm, warning ? `? ${format.sentence(warning)}. ${unknown}.` : "");
  document.body.classList.toggle("blind", Boolean(warning) && !isStandingKnown);
  document.title = `${levelWords(run?.standing_level)} now, ${levelWords(run?.level)} as recommended · scopf-daemon`;
  showClocks(status, blind);
  const state = JSON.stringify([blind, Boolean(status), latestReading, held.id, Boolean(held.overview), held.fault, status?.firing_alerts]);
  if (state === shown && !isChosen) return;
  shown = state;
  fill(shell.heading, "scopf-daemon ", html("small", {}, status?.grid));
  fill(doubts, !blind && status?.doubts.map(doubtBanner));
  fill(verdicts, html("span", {}, run ? `Standing (${run.standing_basis}) ` : "Standing ", badge(run?.standing_level)), html("span", {}, "Recommended ", badge(run?.level)),
    run && status.firing_alerts > 0 && button(format.count(status.firing_alerts, "alert"), () => shell.choose({ view: "alerts" }), { class: "primary", "data-key": "alerts" }));
  hold.hidden = !latest || Boolean(held.id);
  document.body.classList.toggle("past", Boolean(held.id));
  const when = held.overview ? `the run of ${format.fullTime(held.overview.plans[0].steps[0].valid_at)}` : "one run";
  fill(past, held.id && [`Not live: below is ${when}. `, button("Back to live", () => shell.choose({ run: null }))]);
  shell.overview = held.id ? held.overview : latest && blind ? withdrawn(latest, blind) : latest;
  shell.absence = held.id ? (held.fault ?? "Loading…") : blind ? "Nothing is known of the grid." : "No cycle has finished yet, so nothing is known of the grid.";
  shell.update();
}

function showClocks(status, blind) {
  const passed = silence();
  const later = (seconds) => (seconds === null ? null : seconds + passed);
  const item = (name, value, isAbnormal) => html("span", { class: isAbnormal && "unknown-text" }, `${isAbnormal ? "! " : ""}${name} `, html("b", {}, value));
  if (!status) return fill(clocks);
  if (blind) return fill(clocks, item("Last contact", `${format.duration(passed)} ago`, true));
  const { run, stale_series: late } = status;
  const forecasts = status.forecast_age_seconds === null ? "none; the case's values stand" : `up to ${format.duration(later(status.forecast_age_seconds))} old`;
  fill(clocks,
    item("Result", !run ? "none yet" : run.age_seconds === null ? "from before the restart" : `${format.duration(later(run.age_seconds))} old`, run?.stale),
    item("Network", status.network_age_seconds === null ? "the study's case" : `${format.duration(later(status.network_age_seconds))} old`, status.doubts.some((one) => one.cause === "snapshots_stopped")),
    item("Forecasts", forecasts + (late ? `, ${format.count(late, "series", "series")} late or missing` : ""), late > 0),
    item("Next cycle", status.is_solving ? "running now" : status.next_cycle_seconds === null ? "starting" : `in ${format.duration(status.next_cycle_seconds - passed)}`),
    item("Daemon's time", format.fullTime(Date.parse(status.now))));
}

shell.onChoice = () => {
  const id = shell.choice.run ?? null;
  if (id !== held.id || held.fault) {
    const wanted = (held = { id });
    if (id) api.overview(id).then((overview) => (wanted.overview = overview), (error) => (wanted.fault = `This run cannot be opened: ${error.message}.`)).then(() => show());
  }
  show(true);
};

shell.summary.append(verdicts);
shell.banner.append(html("div", { class: "strip" }, clocks, html("div", { class: "choices" }, hold, shell.theme)), alarm, doubts, past);
document.body.append(api.dialog);
api.dialog.addEventListener("close", () => held.fault && shell.onChoice());
shell.onChoice();
poll();
setInterval(() => {
  show();
  poll();
}, POLL_MS);
