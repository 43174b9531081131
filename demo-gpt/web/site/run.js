// One of the two runs: its controls, its worker, and what it has reported.

import { find, messageOf } from "./dom.js";
import { numberIn, stepByArrows, whole } from "./numbers.js";
import { Remote } from "./remote.js";

/** For each optimizer, a rate that trains this model at batch size 1. @type {Record<string, number>} */
const RATES = { sgd: 0.2, adam: 0.003, adafactor: 0.02, muon: 0.006 };
/** Each optimizer's β₁ or momentum. @type {Record<string, number>} */
const FIRST_MOMENTS = { sgd: 0, adam: 0.9, adafactor: 0, muon: 0.95 };
const STOPPED = new Error("stopped");

export class RunPanel {
  /** Each loss against tokens. @type {{ training: Point[], heldOut: Point[] }} */
  losses = { training: [], heldOut: [] };
  #remote = new Remote((progress) => this.#take(progress));
  #speed = 0;
  #element;
  #onProgress;

  /** @param {{ name: string, style: string, memory: string }} look @param {() => void} onProgress */
  constructor({ name, style, memory }, onProgress) {
    const copy = document.importNode(find(HTMLTemplateElement, "#run").content, true);
    this.#element = find(HTMLFieldSetElement, ".run", copy);
    this.#onProgress = onProgress;
    this.name = name;
    this.style = style;
    this.#element.classList.add(style);
    find(HTMLElement, "legend", this.#element).textContent = name;
    this.#select("memory").value = memory;
    const followOptimizer = () => {
      this.#rate().value = String(RATES[this.#select("optimizer").value]);
      this.#select("memory").disabled = this.#select("optimizer").value === "sgd";
    };
    this.#select("optimizer").addEventListener("input", followOptimizer);
    followOptimizer();
    stepByArrows(this.#rate());
    find(HTMLElement, "#runs").append(this.#element);
  }

  /** @param {string} name */
  #select(name) {
    return find(HTMLSelectElement, `[name=${name}]`, this.#element);
  }

  #rate() {
    return find(HTMLInputElement, "[name=lr]", this.#element);
  }

  /** @param {string} part @param {string} text */
  #show(part, text) {
    find(HTMLElement, part, this.#element).textContent = text;
  }

  /** Its settings, as the chart's legend gives them. */
  get description() {
    const [optimizer, batchSize, memory] = ["optimizer", "batchSize", "memory"].map((name) => this.#select(name).selectedOptions[0].text);
    return `${this.name}: ${optimizer}, batch size ${batchSize}${this.#select("memory").disabled ? "" : `, ${memory}`}`;
  }

  /** @param {Progress} progress */
  #take({ tokens, loss, heldOutLoss, sample, tokensPerSecond }) {
    const { training, heldOut } = this.losses;
    if (loss !== undefined) training.push([tokens, loss]);
    if (heldOutLoss !== undefined) heldOut.push([tokens, heldOutLoss]);
    if (sample !== undefined) this.#show(".sample", sample);
    this.#speed = tokensPerSecond ?? this.#speed;
    const [kind, [at, latest]] = heldOut.length ? ["Held-out", heldOut[heldOut.length - 1]] : ["Training", training[training.length - 1]];
    this.#show(".figures", `${kind} loss ${latest.toFixed(3)} at ${whole(at)} tokens (${whole(this.#speed)}/s)`);
    this.#onProgress();
  }

  /** Resolves to how it ended. @param {number} tokens @param {Uint8Array} text @param {boolean} onGpu */
  async train(tokens, text, onGpu) {
    this.clear();
    this.#show(".figures", "Starting");
    try {
      const kind = this.#select("optimizer").value;
      const optimizer = {
        kind,
        lr: numberIn(this.#rate()),
        first_moment: { beta: FIRST_MOMENTS[kind] },
        second_moment: this.#select("memory").value === "t2" ? { half_life: 220e3 } : { beta: 0.95 },
        weight_decay: 0,
      };
      const settings = { optimizer, batchSize: Number(this.#select("batchSize").value), tokens };
      const best = await this.#remote.call("train", [settings, text, onGpu]);
      this.stop();
      if (!best) return "finished";
      const upToBest = (/** @type {Point[]} */ points) => points.filter(([at]) => at <= best[0]);
      this.losses = { training: upToBest(this.losses.training), heldOut: upToBest(this.losses.heldOut) };
      this.#show(".figures", `Held-out loss ${best[1].toFixed(3)} at ${whole(best[0])} tokens, its best`);
      return "overfit";
    } catch (error) {
      if (error === STOPPED) return "stopped";
      this.stop();
      this.#show(".figures", `Error: ${messageOf(error)}`);
      return "failed";
    }
  }

  stop() {
    this.#remote.close(STOPPED);
  }

  /** Stops, and forgets its results. */
  clear() {
    this.stop();
    [this.losses, this.#speed] = [{ training: [], heldOut: [] }, 0];
    this.#show(".figures", "");
    this.#show(".sample", "");
  }
}
