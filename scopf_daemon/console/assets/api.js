// The daemon's public API, with the token that a person gave.

import { html, labelled, setText } from "./dom.js";
import { stored } from "./shell.js";

const MOST_KEPT = 60;

export class Api {
  isLive = true;
  status = null;
  #token = stored("sessionStorage", "scopf-token");
  #kept = new Map();

  constructor(onToken) {
    const input = html("input", { type: "password", autocomplete: "off", required: true, pattern: "\\s*[!-~]+\\s*" });
    const submit = (event) => {
      event.preventDefault();
      this.#token = stored("sessionStorage", "scopf-token", input.value.trim());
      input.value = "";
      this.dialog.close();
      onToken();
    };
    this.refusal = html("p", { class: "unknown-text", role: "alert" });
    const form = html("form", { onsubmit: submit }, html("h2", {}, "This daemon needs its token"),
      html("p", {}, "Its read-only token, if it has one, is enough to look and to ask what-if."), this.refusal,
      html("div", { class: "controls" }, labelled("Token", input), html("button", { class: "primary" }, "Connect")));
    this.dialog = html("dialog", { "aria-label": "Token" }, form);
  }

  async get(route, query, signal) {
    return (await this.#fetch(route, query, { signal })).json();
  }

  // What is asked of one run does not change, but for the standing verdict that is shown with it, and for the doubts.
  ask(run, view, query = {}) {
    const key = JSON.stringify([run, view, query, query.plan === "standing" && this.status?.run?.standing_from, this.status?.doubts]);
    if (!this.#kept.has(key)) {
      this.#kept.set(key, this.get(ofRun(run, view), query));
      this.#kept.get(key).catch(() => this.#kept.delete(key));
      if (this.#kept.size > MOST_KEPT) this.#kept.delete(this.#kept.keys().next().value);
    }
    return this.#kept.get(key);
  }

  overview(run, signal) {
    return this.get(ofRun(run, "overview"), {}, signal);
  }

  post(run, view, query, body) {
    return this.send(ofRun(run, view), body, query);
  }

  async send(route, body, query = {}) {
    const request = { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) };
    return (await this.#fetch(route, query, request)).json();
  }

  async remove(route) {
    await this.#fetch(route, {}, { method: "DELETE" });
  }

  async file(run, name, query) {
    return (await this.#fetch(ofRun(run, name), query)).blob();
  }

  async #fetch(route, query = {}, request = {}) {
    const token = this.#token;
    const headers = { ...request.headers, ...(token && { authorization: `Bearer ${token}` }) };
    const response = await fetch(`api/v1/${route}?${new URLSearchParams(query)}`, { ...request, headers }).catch(() => {
      throw new Error("the daemon does not answer");
    });
    if (response.ok) return response;
    if (response.status === 401 && token === this.#token && !this.dialog.open) {
      setText(this.refusal, token ? "That token was refused." : "");
      this.dialog.showModal();
    }
    const detail = await response.json().then((refusal) => refusal.detail, () => null);
    if (response.status === 403) throw new Error(`this is not allowed${detail ? `, because ${detail}` : ""}`);
    throw new Error(response.status === 401 ? "the daemon needs its token" : (detail ?? `HTTP status ${response.status}`));
  }
}

const ofRun = (run, view) => `runs/${encodeURIComponent(run)}/${view}`;
