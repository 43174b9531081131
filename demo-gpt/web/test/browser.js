// Serves the built page on loopback, and opens it in headless Chromium.

import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { delimiter, extname, join } from "node:path";
import { chromium } from "playwright-core";

const TYPES = { ".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".wasm": "application/wasm" };
const SOFTWARE_GPU = ["--enable-unsafe-webgpu", "--use-webgpu-adapter=swiftshader"];

function findChromium() {
  const onPath = process.env.PATH.split(delimiter).map((folder) => join(folder, "chromium"));
  const found = process.env.CHROMIUM ?? onPath.find((path) => existsSync(path));
  if (!found) throw new Error("chromium is not on PATH: install it, or set CHROMIUM");
  return found;
}

/**
 * `faults` gathers each error or warning of the page and its workers, and each request that is not for one of its files.
 * A file that is added to `missing` is not served.
 */
export async function openPage({ hasGpu, ...options }) {
  const [faults, missing] = [[], new Set()];
  const server = createServer(async (request, response) => {
    const name = request.url === "/" ? "index.html" : request.url.slice(1);
    const isPlain = request.method === "GET" && /^\w+\.\w+$/.test(name) && !missing.has(name);
    const body = isPlain && (await readFile(new URL(`../dist/${name}`, import.meta.url)).catch(() => null));
    if (!body) faults.push(`asked for ${request.url}`);
    response.writeHead(body ? 200 : 404, { "content-type": TYPES[extname(name)] ?? "text/plain" }).end(body || "");
  });
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  const origin = `http://127.0.0.1:${server.address().port}/`;
  const browser = await chromium.launch({ executablePath: findChromium(), args: hasGpu ? SOFTWARE_GPU : ["--disable-gpu"] });
  const page = await browser.newPage(options);
  page.setDefaultTimeout(480_000);
  // Chromium reports WebGPU's validation errors as warnings, and the lack of an adapter too.
  const isFault = (message) => message.type() === "error" || (hasGpu && message.type() === "warning");
  page.on("console", (message) => isFault(message) && faults.push(message.text()));
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("request", (request) => request.url().startsWith(origin) || faults.push(`asked for ${request.url()}`));
  await page.goto(origin);
  await page.locator("#status", { hasText: /^(Training|Error)/ }).waitFor();
  const close = async () => {
    await browser.close();
    server.close();
  };
  return { page, faults, missing, close };
}
