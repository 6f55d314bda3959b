// A button that saves one of a run's files. It is fetched and not linked to, since a link cannot carry the token.

import { button, html, setText } from "./dom.js";

// `find` gives the file's name and a promise of its content.
export function downloadButton(text, find) {
  const fault = html("span", { class: "unknown-text", role: "status" });
  const save = async () => {
    setText(fault, "");
    try {
      const [name, content] = find();
      const address = URL.createObjectURL(await content);
      html("a", { href: address, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(address), 60000);
    } catch (error) {
      setText(fault, ` Not downloaded: ${error.message}.`);
    }
  };
  return html("span", {}, button(text, save), fault);
}
