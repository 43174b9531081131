// A worker's jobs, as calls. It does them one at a time, and so answers in order.

export class Remote {
  /** Started by the first call, and by the first after a failure, which may have been one bad download. @type {Worker | null} */
  #worker = null;
  /** @type {{ resolve: (result: any) => void, reject: (error: Error) => void }[]} */
  #waiting = [];
  #watch;

  /** @param {(progress: Progress) => void} [watch] */
  constructor(watch) {
    this.#watch = watch;
  }

  #start() {
    const worker = new Worker(new URL("worker.js", import.meta.url), { type: "module" });
    worker.onmessage = (/** @type {MessageEvent<Reply>} */ { data }) => {
      if ("progress" in data) this.#watch?.(data.progress);
      else if ("error" in data) this.#waiting.shift()?.reject(new Error(data.error));
      else this.#waiting.shift()?.resolve(data.result);
    };
    worker.onerror = (event) => this.close(new Error(event.message || "the worker could not be loaded"));
    return worker;
  }

  /**
   * @template {keyof Jobs} Name
   * @param {Name} name
   * @param {Parameters<Jobs[Name]>} values
   * @returns {Promise<Awaited<ReturnType<Jobs[Name]>>>}
   */
  call(name, values) {
    return new Promise((resolve, reject) => {
      this.#waiting.push({ resolve, reject });
      (this.#worker ??= this.#start()).postMessage({ name, values });
    });
  }

  /** Ends the worker at once. Calls that are waiting fail with `reason`. @param {Error} reason */
  close(reason) {
    if (this.#worker) this.#worker.onmessage = this.#worker.onerror = null;
    this.#worker?.terminate();
    this.#worker = null;
    for (const { reject } of this.#waiting.splice(0)) reject(reason);
  }
}
