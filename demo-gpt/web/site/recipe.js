// The recipe converter.

import { find, follow, messageOf } from "./dom.js";
import { numbersOf, stepByArrows, whole } from "./numbers.js";

/** @param {number} value */
const short = (value) => String(Number(value.toPrecision(3)));

/** To five significant digits of 1 − β, which is what matters of it. @param {number} beta */
function rate(beta) {
  if (beta >= 1) throw new Error("β₂ would be too near 1 to write down");
  const digits = 5 - Math.ceil(Math.log10(1 - beta));
  return beta === 0 ? "0.0" : String(Number(beta.toFixed(digits)));
}

/** @type {[string, keyof RecipeColumn, (value: number) => string][]} */
const ROWS = [
  ["Batch size", "batchSize", whole],
  ["Rate", "lr", short],
  ["β₁", "beta1", rate],
  ["β₂", "beta2", rate],
  ["Half-life t₂, in tokens", "t2", whole],
  ["Weight decay", "weightDecay", short],
];

/** @param {import("./remote.js").Remote} tools */
export function setUpRecipe(tools) {
  const [form, table] = [find(HTMLFormElement, "#recipe"), find(HTMLTableSectionElement, "#recipe-table tbody")];
  const [note, code] = [find(HTMLElement, "#recipe-note"), find(HTMLElement, "#recipe-code")];
  stepByArrows(find(HTMLInputElement, "[name=lr]", form));

  follow(form, async () => {
    try {
      const { from, to, isRaised } = await tools.call("convert", [numbersOf(form)]);
      table.replaceChildren();
      for (const [name, key, show] of ROWS) {
        const row = table.insertRow();
        row.append(Object.assign(document.createElement("th"), { scope: "row", textContent: name }));
        for (const column of [from, to]) row.insertCell().textContent = show(column[key]);
      }
      note.textContent = [
        isRaised ? "The same half-life would put β₂ below β₁, so β₂ is raised to β₁." : "",
        from.weightDecay > 0 && to.weightDecay === 0 ? "Weight decay is dropped, as the paper does at batch size 1." : "",
      ].join(" ");
      const betas = `betas=(${rate(to.beta1)}, ${rate(to.beta2)})`;
      code.textContent = `torch.optim.AdamW(model.parameters(), lr=${short(to.lr)}, ${betas}, eps=1e-8, weight_decay=${short(to.weightDecay)})`;
    } catch (error) {
      table.replaceChildren();
      [note.textContent, code.textContent] = [`Error: ${messageOf(error)}`, ""];
    }
  });
}
