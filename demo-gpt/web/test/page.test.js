// The built page, in headless Chromium. Run build.sh first.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { after, afterEach, before, describe, test } from "node:test";
import { openPage } from "./browser.js";

const VECTORS = ["optimizers", "options"].flatMap((name) =>
  readFileSync(new URL(`../../../tests/vectors/${name}.jsonl`, import.meta.url), "utf8").trim().split("\n"),
);
/** Among the 2,048 tokens of the page's own text. The model starts above this. */
const LOSS_OF_GUESSING = Math.log(2048);

/** Opens the page for a group of tests, none of which may leave a fault. */
function pageFor(options) {
  const opened = {};
  before(async () => Object.assign(opened, await openPage(options)));
  afterEach(() => assert.deepEqual(opened.faults.splice(0), []));
  after(() => opened.close());
  return opened;
}

/** Returns what each of the two runs says at its end. */
async function train(page, { tokens, backend, optimizers, batchSizes = [1, 1] }) {
  await page.fill("[name=tokens]", String(tokens));
  await page.selectOption("[name=backend]", backend);
  for (const [index, run] of (await page.locator(".run").all()).entries()) {
    await run.locator("[name=optimizer]").selectOption(optimizers[index]);
    await run.locator("[name=batchSize]").selectOption(String(batchSizes[index]));
  }
  await page.click("#stop");
  await page.click("#start");
  await page.locator("#status", { hasText: /^(Finished|Stopped at|A run ended|Error)/ }).waitFor();
  return page.locator(".figures").allTextContents();
}

function heldOutLoss(figures) {
  assert.match(figures, /^Held-out loss [\d.]+ at [\d,]+ tokens/);
  return Number(figures.split(" ")[2]);
}

describe("with WebGPU", () => {
  const opened = pageFor({ hasGpu: true });
  const replay = (line, backend) => opened.page.evaluate((values) => window.smallbatch.replay(...values), [line, backend]);

  test("it opens on the paper's point, prefers the CPU to a software adapter, and stops", async () => {
    const { page } = opened;
    assert.match(await page.textContent("#status"), /^Training on the CPU, .* WebGPU is slow software/);
    const legend = ["Run A: Adam, batch size 1, β₂ = 0.95", "Run B: Adam, batch size 1, half-life 220k"];
    assert.deepEqual(await page.locator("#legend li").allTextContents(), legend);
    await page.locator("#verdict", { hasText: /^After [\d,]+ tokens, Run B predicts .* is 0\.[1-9]\d+ lower/ }).waitFor();
    const values = await page.locator(".run select").evaluateAll((all) => all.map((select) => select.value));
    assert.deepEqual(values, ["adam", "1", "beta2", "adam", "1", "t2"]);
    await page.click("#stop");
    assert.deepEqual([await page.textContent("#status"), await page.textContent("#start")], ["Stopped.", "Start"]);
  });

  test("every shader compiles", async () => {
    const { count, refused } = await opened.page.evaluate(async () => {
      const device = await (await navigator.gpu.requestAdapter()).requestDevice();
      const [shaders, refused] = [await window.smallbatch.shaders(), []];
      for (const { name, code } of shaders) {
        const { messages } = await device.createShaderModule({ code }).getCompilationInfo();
        refused.push(...messages.map(({ message }) => `${name}: ${message}`));
      }
      // A pipeline holds each kernel to the default limits. One variant of each is enough for that.
      for (const [name, code] of new Map(shaders.map(({ name, code }) => [name, code]))) {
        const descriptor = { layout: "auto", compute: { module: device.createShaderModule({ code }) } };
        await device.createComputePipelineAsync(descriptor).catch(({ message }) => refused.push(`${name}: ${message}`));
      }
      return { count: shaders.length, refused };
    });
    assert.deepEqual(refused, []);
    assert.ok(count > 70);
  });

  for (const backend of ["cpu", "wgpu"]) {
    test(`the vectors pass on ${backend}`, async () => {
      assert.equal(VECTORS.length, 62);
      for (const line of VECTORS) {
        const [{ expected, optimizer }, answer] = [JSON.parse(line), JSON.parse(await replay(line, backend))];
        assert.equal(answer.weights?.length, expected.length, answer.error);
        const worst = Math.max(...expected.map((value, index) => Math.abs(value - answer.weights[index])));
        assert.ok(worst <= 5e-6, `${worst} for ${JSON.stringify(optimizer)}`);
      }
    });

    test(`a bad case gets replay's error on ${backend}`, async () => {
      const line = (gradient) => `{"optimizer":{"kind":"sgd"},"shape":[1],"weights":[1],"steps":[{"lr":0.5,"gradient":[${gradient}]}]}`;
      assert.match(await replay("{", backend), /^{"error":"not a replay case: /);
      assert.match(await replay(line(1e39), backend), /^{"error":"step 1: .*(finite|NaN)/);
      assert.equal(await replay(line(1), backend), '{"weights":[0.5]}');
    });
  }

  // SwiftShader takes about a second for 64 tokens.
  const pairs = [{ tokens: 512, optimizers: ["adam", "sgd"] }, { tokens: 768, optimizers: ["adafactor", "muon"], batchSizes: [1, 4] }];
  for (const runs of pairs) {
    test(`the loss falls, and alike on both backends, under ${runs.optimizers.join(" and ")}`, async () => {
      const onCpu = (await train(opened.page, { backend: "cpu", ...runs })).map(heldOutLoss);
      const onGpu = (await train(opened.page, { backend: "wgpu", ...runs })).map(heldOutLoss);
      for (const index of [0, 1]) {
        assert.ok(onCpu[index] < LOSS_OF_GUESSING && Math.abs(onGpu[index] - onCpu[index]) < 0.01, `${onCpu} and ${onGpu}`);
      }
      assert.ok((await opened.page.locator(".sample").allTextContents()).every((sample) => sample.length > 0));
    });
  }
});

describe("on a phone without WebGPU", () => {
  const opened = pageFor({ hasGpu: false, viewport: { width: 320, height: 640 } });
  const adam = { tokens: 8192, backend: "cpu", optimizers: ["adam", "adam"] };

  test("it falls back to the CPU, says so, and fits the screen", async () => {
    assert.match(await opened.page.textContent("#status"), /^Training on the CPU, with WebAssembly SIMD: .* no WebGPU/);
    assert.ok(await opened.page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  });

  test("the keyboard reaches every control, and each has a name", async () => {
    const { page } = opened;
    const controls = page.locator("a, button, input, select, textarea, [tabindex]");
    for (const control of await controls.all()) {
      await page.keyboard.press("Tab");
      const isReady = (own) => own === document.activeElement && Boolean(own.labels?.length || own.ariaLabel || own.textContent);
      assert.ok(await control.evaluate(isReady), await control.evaluate((own) => own.outerHTML));
    }
    await page.locator("#stop").press("Enter");
    assert.equal(await page.textContent("#status"), "Stopped.");
  });

  test("pasted markup is learnt, and stays text", async () => {
    const { page } = opened;
    await page.fill("#text", "<img src=x>\n".repeat(200));
    assert.ok((await train(page, adam)).every((figures) => heldOutLoss(figures) < 0.1));
    assert.match(await page.locator(".sample").first().textContent(), /<img src=x>/);
    assert.equal(await page.locator("img").count(), 0);
  });

  test("a file is read in its encoding, and a bad one is refused", async () => {
    const { page } = opened;
    const drop = async (name, bytes) => {
      await page.click("#stop");
      await page.evaluate(([name, bytes]) => {
        const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
        dispatchEvent(new DragEvent("drop", { dataTransfer }));
      }, [name, [...bytes]]);
      await page.locator("#text-status", { hasText: name }).waitFor();
    };
    const text = "café olé\n".repeat(200);
    const files = { "<b>a": Buffer.from(text), "b.txt": Buffer.from(`\ufeff${text}`, "utf16le"), "c.txt": Buffer.from(text, "latin1") };
    for (const [name, bytes] of Object.entries(files)) {
      await drop(name, bytes);
      await page.locator("#status", { hasText: /^Finished/ }).waitFor();
      assert.match(await page.locator(".sample").first().textContent(), /café olé/);
    }
    await drop("d.png", [137, 80, 0, 0]);
    assert.equal(await page.textContent("#text-status"), "d.png cannot be used: it is not plain text.");
    await drop(`${"long".repeat(60)}.txt`, Buffer.from("twelve bytes"));
    assert.match(await page.textContent("#text-status"), /cannot be used: it has 12 bytes, and a run needs at least 1,000/);
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  });

  test("a short text stops at its best held-out loss, and says why", async () => {
    const { page } = opened;
    await page.fill("#text", readFileSync(new URL("../../../LICENSE-APACHE", import.meta.url), "utf8").replace(/\s+/g, " ").slice(0, 2500));
    const figures = await train(page, { ...adam, tokens: 500_000 });
    assert.match(await page.textContent("#status"), /^Stopped at the best held-out loss: the text is so short/);
    assert.ok(figures.every((line) => heldOutLoss(line) < 3.3 && line.endsWith("its best")), String(figures));
  });

  test("a changed setting restarts the runs, and a decimal comma is a point", async () => {
    const { page } = opened;
    const [before] = (await train(page, adam)).map(heldOutLoss);
    const rate = page.locator(".run [name=lr]").first();
    const lossAfter = async (change) => {
      await change();
      assert.doesNotMatch(await page.locator(".figures").first().textContent(), /Held-out/);
      await page.locator("#status", { hasText: /^Finished/ }).waitFor();
      return heldOutLoss(await page.locator(".figures").first().textContent());
    };
    assert.equal(await lossAfter(() => rate.fill("0,003")), before);
    assert.notEqual(await lossAfter(() => rate.press("ArrowUp")), before);
    assert.equal(await rate.inputValue(), "0.004");
  });

  test("a run that diverges says so", async () => {
    const { page } = opened;
    await page.fill("#text", "abc ".repeat(500));
    await page.locator(".run [name=lr]").first().fill("1e6");
    await page.click("#start");
    await page.locator(".figures", { hasText: "the run diverged: try a lower rate" }).waitFor();
  });

  test("in the toy, momentum helps only the large batch", async () => {
    const { page } = opened;
    const gain = async () => {
      const [without, withIt] = (await page.textContent("#toy-result")).match(/-?\d\.\d+/g).map(Number);
      return without - withIt;
    };
    const [large, shown] = [await gain(), await page.textContent("#toy-result")];
    await page.click("button[value=small]");
    await page.locator("#toy-result", { hasNotText: shown }).waitFor();
    assert.ok(large > 0.2 && Math.abs(await gain()) < 0.05);
    await page.click("button[value=large]");
    await page.fill("[name=snr]", "0.1");
    await page.locator("#toy-result", { hasText: /Diverged.*Diverged/ }).waitFor();
  });

  test("the converter keeps the half-life, and names a bad value", async () => {
    const { page } = opened;
    assert.match(await page.textContent("#recipe-code"), /betas=\(0\.9, 0\.99989982\), eps=1e-8, weight_decay=0\)/);
    const code = async (name, typed, pattern) => {
      await page.fill(`#recipe [name=${name}]`, typed);
      await page.locator("#recipe-code", { hasText: pattern }).waitFor();
    };
    await code("newBatchSize", "512", /lr=0\.0006, /);
    await code("lr", "0,0007", /lr=0\.0007, /);
    await code("batchSize", "1,024", /betas=\(0\.9, 0\.974679\)/);
    await code("beta2", "0.999999999", /betas=\(0\.9, 0\.9999999995\)/);
    await code("newBatchSize", "1", /betas=\(0\.9, 0\.999999999999\d+\)/);
    await page.fill("#recipe [name=beta2]", "1");
    await page.locator("#recipe-note", { hasText: /^Error: β₂/ }).waitFor();
    assert.equal(await page.textContent("#recipe-code"), "");
  });

  test("after coming back to the page, its fields agree with its results", async () => {
    const { page } = opened;
    await page.goto("about:blank");
    await page.goBack();
    await page.locator("#recipe-code", { hasText: "0.99989982" }).waitFor();
    assert.deepEqual([await page.inputValue("#recipe [name=beta2]"), await page.inputValue("[name=tokens]")], ["0.95", "500,000"]);
  });

  for (const file of ["worker.js", "engine_bg.wasm", "text.txt"]) {
    test(`Start recovers from a failed download of ${file}`, async () => {
      const { page, faults, missing } = opened;
      missing.add(file);
      await page.reload();
      await page.locator("#status", { hasText: /^Error/ }).waitFor();
      missing.clear();
      await page.click("#start");
      await page.locator(".figures", { hasText: /loss/ }).first().waitFor();
      assert.ok(faults.splice(0).includes(`asked for /${file}`));
    });
  }
});
