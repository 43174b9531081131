// The text that the runs read: the visitor's, typed or from a file, or else the project's own.

import { find, messageOf } from "./dom.js";
import { whole } from "./numbers.js";

/** More than a visitor would wait for a run to read. */
const MOST_BYTES = 8 << 20;
/** As `src/corpus.rs` requires. */
const LEAST_BYTES = 1000;

/** Why a text is too short, or nothing. @param {string} text */
function shortfall(text) {
  const bytes = new TextEncoder().encode(text.slice(0, LEAST_BYTES)).length;
  return bytes < LEAST_BYTES ? `it has ${bytes} bytes, and a run needs at least ${whole(LEAST_BYTES)}` : "";
}

/** A file's text. Its end may cut a character in two. @param {Uint8Array} bytes */
function decode(bytes) {
  const mark = (bytes[0] ?? 0) * 256 + (bytes[1] ?? 0);
  const encoding = mark === 0xfffe ? "utf-16le" : mark === 0xfeff ? "utf-16be" : "utf-8";
  if (encoding === "utf-8" && bytes.includes(0)) throw new Error("it is not plain text");
  try {
    return { text: new TextDecoder(encoding, { fatal: true }).decode(bytes, { stream: true }), note: "" };
  } catch {
    if (encoding !== "utf-8") throw new Error("it starts as UTF-16, but is not");
    return { text: new TextDecoder("windows-1252").decode(bytes), note: " It is not UTF-8, and was read as Windows-1252." };
  }
}

/** Returns a function that gives the bytes to train on. @param {() => void} onFile */
export function setUpText(onFile) {
  const [box, picker] = [find(HTMLTextAreaElement, "#text"), find(HTMLInputElement, "#file")];
  const status = find(HTMLElement, "#text-status");
  /** A large file would make the box slow, so it stays out of it. @type {string | null} */
  let fromFile = null;

  /** @param {File | undefined} file */
  async function take(file) {
    if (!file) return;
    try {
      const { text, note } = decode(new Uint8Array(await file.slice(0, MOST_BYTES).arrayBuffer()));
      if (shortfall(text)) throw new Error(shortfall(text));
      fromFile = text;
      const part = file.size > MOST_BYTES ? `the first ${whole(MOST_BYTES)} bytes of ` : "";
      status.textContent = `The runs read ${part}${file.name}, until you type in the box.${note}`;
      onFile();
    } catch (error) {
      picker.value = "";
      status.textContent = `${file.name} cannot be used: ${messageOf(error)}.`;
    }
  }

  picker.addEventListener("change", () => take(picker.files?.[0]));
  box.addEventListener("input", () => {
    [fromFile, picker.value] = [null, ""];
    status.textContent = box.value && shortfall(box.value) ? `This text cannot be used yet: ${shortfall(box.value)}.` : "";
  });
  for (const kind of /** @type {const} */ (["dragover", "drop"])) {
    addEventListener(kind, (event) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      // Or the browser would leave the page for the file.
      event.preventDefault();
      if (kind === "drop") void take(event.dataTransfer.files[0]);
    });
  }

  return async () => {
    if (fromFile !== null || box.value) return new TextEncoder().encode(fromFile ?? box.value).slice(0, MOST_BYTES);
    const response = await fetch("text.txt");
    if (!response.ok) throw new Error(`text.txt could not be loaded (${response.status})`);
    return new Uint8Array(await response.arrayBuffer());
  };
}
