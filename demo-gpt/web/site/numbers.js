// Numbers as visitors type them. A browser's own number field drops a decimal comma, and makes 3 of 0,003.

const PLAIN = /^(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;
const GROUPED = /^[1-9]\d{0,2}([,.\s'’])\d{3}(\1\d{3})*$/;

/**
 * A field's number. One whose `inputmode` is numeric takes a whole number, from `data-min` to `data-max`.
 * @param {HTMLInputElement} input
 */
export function numberIn(input) {
  const [text, isWhole] = [input.value.trim(), input.inputMode === "numeric"];
  const refusal = (/** @type {string} */ cause) => new Error(`${input.parentElement?.textContent?.trim()}: ${cause}`);
  if (!isWhole && GROUPED.test(text) && text.includes(",")) throw refusal(`${text} can be read two ways, so write it with no comma`);
  const digits = isWhole && GROUPED.test(text) ? text.replace(/\D/g, "") : text.replace(",", ".");
  const value = Number(digits);
  if (!PLAIN.test(digits) || !Number.isFinite(value)) throw refusal("type a number that is not negative");
  const [least, most] = [Number(input.dataset.min), Number(input.dataset.max)];
  if (isWhole && !(Number.isInteger(value) && value >= least && value <= most)) {
    throw refusal(`type a whole number from ${whole(least)} to ${whole(most)}`);
  }
  return value;
}

/** Each input's number, by its name. @param {HTMLFormElement} form @returns {Record<string, number>} */
export function numbersOf(form) {
  return Object.fromEntries([...form.querySelectorAll("input")].map((input) => [input.name, numberIn(input)]));
}

/** @param {number} value */
export const whole = (value) => Math.round(value).toLocaleString("en");

/** Makes the arrow keys step a learning rate's first digit: 0.003 goes to 0.004, and 0.001 to 0.0009. @param {HTMLInputElement} input */
export function stepByArrows(input) {
  input.addEventListener("keydown", (event) => {
    const [direction, value] = [{ ArrowUp: 1, ArrowDown: -1 }[event.key], Number(input.value.replace(",", "."))];
    if (!direction || !(value > 0)) return;
    event.preventDefault();
    const step = 10 ** Math.floor(Math.log10(value * (1 + direction * 1e-9)));
    input.value = String(Number((value + direction * step).toPrecision(12)));
    input.dispatchEvent(new Event("input", { bubbles: true }));
  });
}
