// The paper's toy, with sliders.

import { Chart } from "./chart.js";
import { find, follow, messageOf } from "./dom.js";
import { numbersOf } from "./numbers.js";

/** `toy-quadratic`'s defaults. @type {Record<string, Record<string, number>>} */
const PRESETS = {
  large: { snr: 5, steps: 10, lr: 0.09, momentumLr: 0.12, momentum: 0.4 },
  small: { snr: 0.3, steps: 100, lr: 0.012, momentumLr: 0.012, momentum: 0.4 },
};
const MOST_BARS = 25;
/** x + 10y² where every run starts. One that ends above it has diverged. */
const FIRST_LOSS = 9;

/** Level lines of x + 10y². */
const CONTOURS = [-2, -1, 0, 2, 5, 9].map((level) => ({
  style: "grid",
  points: Array.from({ length: 61 }, (_, index) => {
    const y = (index - 30) / 25;
    return /** @type {Point} */ ([level - 10 * y * y, y]);
  }),
}));

/** The median path, with bars between the quartiles of y. @param {number[][][]} path @param {string} style */
function linesOf(path, style) {
  const bars = path.filter((_, step) => step % Math.ceil(path.length / MOST_BARS) === 0);
  return [
    { style: `${style} thick`, points: path.map(([x, y]) => /** @type {Point} */ ([x[1], y[1]])) },
    ...bars.map(([x, y]) => ({ style: `${style} thin`, points: /** @type {Point[]} */ ([[x[1], y[0]], [x[1], y[2]]]) })),
  ];
}

/** @param {PromiseSettledResult<{ loss: number }>} run */
function describe(run) {
  if (run.status === "fulfilled") return run.value.loss <= FIRST_LOSS ? run.value.loss.toPrecision(3) : "Diverged";
  return /diverge/.test(messageOf(run.reason)) ? "Diverged" : `none (${messageOf(run.reason)})`;
}

/** @param {import("./remote.js").Remote} tools */
export function setUpToy(tools) {
  const [form, result] = [find(HTMLFormElement, "#toy"), find(HTMLElement, "#toy-result")];
  const [chart, sliders] = [new Chart(find(SVGSVGElement, "#paths")), [...form.querySelectorAll("input")]];
  /** @param {string} name */
  function choose(name) {
    for (const slider of sliders) slider.valueAsNumber = PRESETS[name][slider.name];
    form.dispatchEvent(new Event("input"));
  }
  for (const button of form.querySelectorAll("button")) button.addEventListener("click", () => choose(button.value));
  choose("large");

  follow(form, async () => {
    for (const slider of sliders) slider.previousElementSibling?.replaceChildren(slider.value);
    const { snr, steps, lr, momentumLr, momentum } = numbersOf(form);
    const [plain, damped] = await Promise.allSettled([
      tools.call("toy", [snr, steps, lr, 0]),
      tools.call("toy", [snr, steps, momentumLr, momentum]),
    ]);
    const [first, second] = [plain, damped].map((run) => (run.status === "fulfilled" ? run.value.path : []));
    const leftmost = Math.min(-2.3, ...[...first, ...second].map(([x]) => x[1] - 0.1));
    const lines = [...CONTOURS, ...linesOf(first, "first"), ...linesOf(second, "second")];
    chart.draw({ x: [leftmost, -0.9], y: [-1.1, 1.1], xName: "x", lines });
    const [without, withIt] = [plain, damped].map(describe);
    result.textContent = `Median final loss of 2,000 runs. Without momentum (dashed): ${without}. With it (solid): ${withIt}.`;
  });
}
