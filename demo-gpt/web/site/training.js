// The two runs side by side, their chart, and what they show.

import { Chart } from "./chart.js";
import { find, messageOf } from "./dom.js";
import { numberIn, whole } from "./numbers.js";
import { RunPanel } from "./run.js";
import { setUpText } from "./text.js";

/** Long enough to finish typing a number. */
const MILLISECONDS_BEFORE_RESTART = 700;
/** A smaller gap in loss, in nats, is one that another seed could reverse. */
const LEVEL = 0.01;
const OVERFIT = "Stopped at the best held-out loss: the text is so short that more passes only memorised it, and that loss rose.";

/** The first steps' losses are far above the rest, and leave the chart once it has others. @param {Point[]} points */
function lossRange(points) {
  const latest = Math.max(0, ...points.map(([tokens]) => tokens));
  const shown = points.filter(([tokens]) => tokens >= latest / 16).map(([, loss]) => loss);
  return /** @type {Point} */ (shown.length ? [Math.min(...shown) - 0.05, Math.max(...shown) + 0.05] : [0, 6]);
}

/** Which run is ahead, where both have been measured. @param {RunPanel[]} panels */
function verdict(panels) {
  const reached = Math.min(...panels.map(({ losses }) => losses.heldOut.at(-1)?.[0] ?? 0));
  if (!reached) return "The run whose thick line ends lower has learnt more from the same text.";
  const distance = (/** @type {Point} */ [tokens]) => Math.abs(tokens - reached);
  const [first, second] = panels.map(({ losses }) => losses.heldOut.reduce((a, b) => (distance(b) < distance(a) ? b : a))[1]);
  const [gap, start] = [Math.abs(first - second), `After ${whole(reached)} tokens,`];
  if (gap < LEVEL) return `${start} the runs are level: they predict unseen text equally well.`;
  return `${start} ${panels[first < second ? 0 : 1].name} predicts unseen text better: its held-out loss is ${gap.toFixed(3)} lower.`;
}

/** @param {import("./remote.js").Remote} tools */
export async function setUpTraining(tools) {
  const [form, status, button] = [find(HTMLFormElement, "#training"), find(HTMLElement, "#status"), find(HTMLElement, "#start")];
  const [length, backend] = [find(HTMLInputElement, "[name=tokens]"), find(HTMLSelectElement, "[name=backend]")];
  const chart = new Chart(find(SVGSVGElement, "#curves"));
  let tokens = numberIn(length);
  /** Counts each start and stop, so that an earlier start can tell that it is no longer wanted. */
  let turn = 0;
  let restart = 0;
  /** @type {Awaited<ReturnType<Jobs["adapter"]>> | undefined} */
  let adapter;

  function draw() {
    const lines = panels.flatMap(({ style, losses }) => [
      { style: `${style} thin`, points: losses.training },
      { style: `${style} thick`, points: losses.heldOut },
    ]);
    chart.draw({ x: [0, tokens], y: lossRange(lines.flatMap(({ points }) => points)), xName: "Tokens", lines });
    for (const { style, description } of panels) find(HTMLElement, `#legend .${style}`).textContent = description;
    find(HTMLElement, "#verdict").textContent = verdict(panels);
  }
  const panels = [
    new RunPanel({ name: "Run A", style: "first", memory: "beta2" }, draw),
    new RunPanel({ name: "Run B", style: "second", memory: "t2" }, draw),
  ];
  const readText = setUpText(() => void start());

  /** @param {string} text @param {boolean} isRunning */
  function say(text, isRunning = false) {
    [status.textContent, button.textContent] = [text, isRunning ? "Restart" : "Start"];
  }

  /** Stops both runs, and any start that is on its way. @param {"stop" | "clear"} how */
  function halt(how) {
    clearTimeout(restart);
    for (const panel of panels) panel[how]();
    draw();
    return ++turn;
  }

  /** Names the device that the form chooses. The first time, it sets the form to the faster one. */
  async function chooseDevice() {
    if (adapter === undefined) {
      adapter = await tools.call("adapter", []);
      if (!adapter || adapter.isSoftware) backend.value = "cpu";
      find(HTMLOptionElement, "[value=wgpu]").disabled = !adapter;
    }
    if (adapter && backend.value === "wgpu") return `WebGPU${adapter.name ? ` (${adapter.name})` : ""}`;
    const reason = !adapter ? ": this browser offers no WebGPU" : adapter.isSoftware ? ": this browser's WebGPU is slow software" : "";
    return `the CPU, with WebAssembly SIMD${reason}`;
  }

  async function start() {
    const own = halt("clear");
    try {
      tokens = numberIn(length);
      const [text, where] = await Promise.all([readText(), chooseDevice()]);
      if (own !== turn) return;
      say(`Training on ${where}.`, true);
      const ends = await Promise.all(panels.map((panel) => panel.train(tokens, text, backend.value === "wgpu")));
      if (own !== turn) return;
      if (ends.includes("overfit")) tokens = Math.max(...panels.map(({ losses }) => losses.training.at(-1)?.[0] ?? 0));
      draw();
      say(ends.includes("failed") ? "A run ended with an error, which stands below." : ends.includes("overfit") ? OVERFIT : `Finished on ${where}.`);
    } catch (error) {
      if (own === turn) say(`Error: ${messageOf(error)}`);
    }
  }

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    void start();
  });
  form.addEventListener("input", ({ target }) => {
    // A file is read first, and may be refused.
    if (target instanceof HTMLInputElement && target.type === "file") return;
    halt("clear");
    say("Restarting with the new settings.", true);
    restart = setTimeout(start, MILLISECONDS_BEFORE_RESTART);
  });
  find(HTMLElement, "#stop").addEventListener("click", () => {
    halt("stop");
    say("Stopped.");
  });
  await start();
}
