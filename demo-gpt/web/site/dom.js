// What the page's parts share.

/**
 * @template {Element} Kind
 * @param {new () => Kind} kind
 * @param {string} selector
 * @param {ParentNode} within
 * @returns {Kind}
 */
export function find(kind, selector, within = document) {
  const found = within.querySelector(selector);
  if (!(found instanceof kind)) throw new Error(`the page has no ${selector}`);
  return found;
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * Runs `update` now and whenever the form changes. Changes that come while it runs lead to one more run.
 * @param {HTMLFormElement} form
 * @param {() => Promise<void>} update
 */
export function follow(form, update) {
  let [isRunning, isStale] = [false, false];
  async function refresh() {
    isStale = true;
    if (isRunning) return;
    for (isRunning = true; isStale; ) {
      isStale = false;
      await update();
    }
    isRunning = false;
  }
  form.addEventListener("input", refresh);
  form.addEventListener("submit", (event) => event.preventDefault());
  void refresh();
}
