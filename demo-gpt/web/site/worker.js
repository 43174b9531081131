// Runs the WebAssembly module, away from the page's own thread.

import load, { Run, convert, replay, shaders, toy } from "./engine.js";

/** How many of each a run reports, and the fewest tokens between two, as each has a cost. */
const LOSSES = { count: 128, least: 64 };
const HELD_OUT = { count: 32, least: 4096 };
const SAMPLES = { count: 4, least: 32768 };
const MOST_MILLISECONDS_UNREPORTED = 1000;
const MOST_SAMPLE_TOKENS = 100;
/** A run has overfitted once it has read its text so many times, and its held-out loss has twice been so far above its best. */
const OVERFIT = { passes: 2, rise: 0.1 };

/** @param {Reply} reply */
const send = (reply) => postMessage(reply);

/** @type {Jobs["train"]} */
async function train(settings, text, onGpu) {
  const run = await Run.start(JSON.stringify(settings), text, onGpu);
  /** @param {typeof LOSSES} report */
  const between = ({ count, least }) => Math.max(settings.tokens / count, least);
  const mostSteps = Math.ceil(Math.min(between(LOSSES), run.tokensInText) / run.tokensPerStep);
  // A short text is measured after each pass, so as not to miss its best.
  const betweenHeldOut = Math.min(between(HELD_OUT), Math.max(run.tokensInText, HELD_OUT.least / 2));
  let [steps, rises, best] = [1, 0, /** @type {Point} */ ([0, Infinity])];
  while (!run.hasEnded) {
    const [before, began] = [run.tokens, performance.now()];
    const loss = await run.advance(steps);
    const [tokens, elapsed] = [run.tokens, Math.max(performance.now() - began, 1)];
    send({ progress: { tokens, loss, tokensPerSecond: (1000 * (tokens - before)) / elapsed } });
    steps = Math.max(1, Math.min(mostSteps, Math.floor((steps * MOST_MILLISECONDS_UNREPORTED) / elapsed)));

    /** @param {number} every */
    const hasPassed = (every) => run.hasEnded || Math.floor(tokens / every) > Math.floor(before / every);
    if (hasPassed(betweenHeldOut)) {
      const heldOutLoss = await run.heldOutLoss();
      send({ progress: { tokens, heldOutLoss } });
      if (heldOutLoss < best[1]) best = [tokens, heldOutLoss];
      rises = tokens > OVERFIT.passes * run.tokensInText && heldOutLoss > best[1] + OVERFIT.rise ? rises + 1 : 0;
    }
    const hasOverfitted = rises >= (run.hasEnded ? 1 : 2);
    if (hasOverfitted || hasPassed(between(SAMPLES))) {
      send({ progress: { tokens, sample: await run.sample(Math.min(MOST_SAMPLE_TOKENS, tokens / 64)) } });
    }
    if (hasOverfitted) return best;
  }
  return null;
}

/** @type {Jobs} */
const jobs = {
  train,
  replay,
  async adapter() {
    const info = (await navigator.gpu?.requestAdapter({ powerPreference: "high-performance" }))?.info;
    if (!info) return null;
    return { name: info.description || `${info.vendor} ${info.architecture}`.trim(), isSoftware: info.isFallbackAdapter };
  },
  shaders: async () => JSON.parse(shaders()),
  toy: async (...values) => JSON.parse(toy(...values)),
  convert: async (given) => JSON.parse(convert(JSON.stringify(given))),
};

let last = Promise.resolve();

onmessage = (/** @type {MessageEvent<{ name: keyof Jobs, values: unknown[] }>} */ { data }) => {
  last = last.then(async () => {
    try {
      // It does nothing once it has succeeded, and tries again after a failed download.
      await load();
      send({ result: await Reflect.apply(jobs[data.name], jobs, data.values) });
    } catch (error) {
      send({ error: error instanceof Error ? error.message : String(error) });
    }
  });
};
