// Open and resolved alerts, and their acknowledgements.

import { Pending, button, card, html, labelled, quiet, setText } from "./dom.js";
import * as format from "./format.js";
import { Table, textColumn } from "./table.js";
import { levelColumn } from "./verdict.js";

const [MOST_OPEN, MOST_RESOLVED] = [1000, 100];

// The level has a column of its own, and times are the viewer's.
const words = (alert) =>
  format.sentence(alert.summary.replace(new RegExp(`^${alert.level}: `, "i"), "").replace(/(\d{4}-\d\d-\d\d) (\d\d:\d\d) UTC/g, (_, day, time) => format.time(`${day}T${time}Z`)));

const timeColumn = (title, field) => ({ ...textColumn(title, (row) => row[field], (row) => format.fullTime(row[field])), label: title });

// An acknowledgement outlasts its alert and keeps that one's id, so a cause that has come back is known by what it covers.
function acknowledgementOf(alert, given) {
  if (alert.state !== "acknowledged") return undefined;
  const isSameCause = (one) => one.name === alert.name && (!one.key || one.covers.some((member) => alert.covers?.includes(member)));
  return given.find((one) => one.id === alert.id) ?? given.find(isSameCause);
}

export function alertsView(shell) {
  const [fault, cut] = [html("p", { class: "unknown-text", role: "alert" }), quiet("")];
  const dialog = new NoteDialog((alert, note) => shell.source.send("acknowledgements", { alerts: [alert.id], note }).then(update));
  const withdraw = ({ id }) => button("Withdraw", async () => {
    setText(fault, "");
    await shell.source.remove(`acknowledgements/${encodeURIComponent(id)}`).catch((error) => setText(fault, `Not withdrawn: ${error.message}.`));
    update();
  }, { "data-key": id });
  const action = (alert) => {
    if (alert.given) return withdraw(alert.given);
    if (!alert.can_be_acknowledged) return html("small", {}, "Ends with its cause");
    return alert.state === "firing" && button("Acknowledge", () => dialog.open(alert), { "data-key": alert.id });
  };
  const state = ({ state, given }) =>
    state === "firing" ? html("b", {}, "Firing") : ["Acknowledged", given && html("small", { class: "cause" }, format.fullTime(given.given_at), given.note && `: ${given.note}`)];
  const open = new Table("Open alerts", [levelColumn, textColumn("What", words), timeColumn("Raised", "raised_at"), textColumn("State", (alert) => alert.state, state), { title: "Action", cell: action }], { wraps: true });
  const lasting = new Table("Acknowledgements with no open alert", [
    textColumn("Of", (one) => `${format.sentence(one.name.replaceAll("_", " "))} ${one.key}`),
    timeColumn("Given", "given_at"),
    textColumn("Note", (one) => one.note),
    { title: "Action", cell: withdraw },
  ], { page: 10, wraps: true });
  const resolved = new Table("Resolved alerts", [levelColumn, textColumn("What", words), timeColumn("Raised", "raised_at"), timeColumn("Resolved", "resolved_at")], { page: 8, wraps: true });
  const lastingCard = card(lasting.name, quiet("Each keeps its cause quiet if that comes back no worse."), lasting.element);
  const pending = new Pending(html("div", { class: "stack" },
    card(open.name, quiet("An acknowledged alert stays quiet until it worsens. The verdicts do not change."), fault, open.element, cut),
    lastingCard, card("Resolved alerts, the newest first", resolved.element)));
  lastingCard.hidden = true;

  function update() {
    const get = (route, query) => shell.source.get(route, query);
    const ask = () => Promise.all([get("alerts", { limit: MOST_OPEN }), get("acknowledgements", { limit: MOST_OPEN }), get("alerts", { state: "resolved", limit: MOST_RESOLVED })]);
    pending.load(ask, (pages) => {
      if (!pages) return;
      const [alerts, given, past] = pages;
      const rows = alerts.items.map((alert) => ({ ...alert, given: acknowledgementOf(alert, given.items) }));
      const others = given.items.filter((one) => !rows.some((row) => row.given === one));
      open.show(rows, "No alert is open.");
      setText(cut, alerts.next === null ? "" : `These are only the worst ${format.number(MOST_OPEN, 0)}.`);
      lastingCard.hidden = !others.length;
      lasting.show(others);
      resolved.show(past.items);
    });
  }
  return { id: "alerts", title: "Alerts", element: html("div", {}, pending.element, dialog.element), update, standsAlone: true };
}

// The note is typed in a dialog, so that no new run can take it away.
class NoteDialog {
  #alert = null;

  constructor(acknowledge) {
    [this.what, this.refusal] = [html("p", {}), html("p", { class: "unknown-text", role: "alert" })];
    this.note = html("input", { maxlength: 500, autocomplete: "off", placeholder: "Who knows of it, and what is being done" });
    const submit = (event) => {
      event.preventDefault();
      acknowledge(this.#alert, this.note.value.trim()).then(() => this.element.close(), (error) => setText(this.refusal, `Not acknowledged: ${error.message}.`));
    };
    const buttons = html("div", { class: "controls" }, html("button", { class: "primary" }, "Acknowledge"), button("Cancel", () => this.element.close()));
    this.element = html("dialog", { class: "note", "aria-label": "Acknowledge an alert" },
      html("form", { onsubmit: submit }, html("h2", {}, "Acknowledge this alert"), this.what, labelled("Note", this.note), this.refusal, buttons));
  }

  open(alert) {
    this.#alert = alert;
    this.note.value = "";
    setText(this.what, words(alert));
    setText(this.refusal, "");
    this.element.showModal();
  }
}
