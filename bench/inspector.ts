// Measures whether the visualizer stalls on a large system, or among many sessions, compared with the same
// page on a small one.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { start } from "logos-harness";
import type { Browser, Page } from "playwright-core";
import { SqliteTranscript } from "../store/sqlite/transcript.ts";
import { launchChromium } from "./chromium.ts";
import { writeShortSession } from "./store/stored-sessions.ts";

type Figures = { openMs: number; longestFrameMs: number };

const cli = fileURLToPath(new URL("../dist/programs/logos.cjs", import.meta.url));
const sizes = { small: { plugins: 2, rounds: 30 }, large: { plugins: 50, rounds: 1670 } };
const views = {
  session: { hash: "#/sessions/long", shown: ".call", scroller: ".long-list" },
  system: { hash: "#/system", shown: ".graph .card:visible", scroller: ".board" },
  timeline: { hash: "#/timeline", shown: ".life", scroller: ".lanes" },
};
const sessionCounts = { small: 100, large: Number(process.env.BENCH_SIZE ?? 100_000) };
const lists = {
  list: { hash: "#/sessions", shown: ".row", scroller: ".rows" },
  search: { hash: "#/sessions?q=zebra", shown: ".row", scroller: ".rows" },
  inbox: { hash: "#/inbox", shown: ".empty", scroller: "main" },
};
const writtenAtOnce = 500;
const tries = 5;

/**
 * A script that scrolls from one end to the other and back, a sixtieth of the way in each frame.
 */
const scrolling = (selector: string): string => `(async () => {
  const box = document.querySelector(${JSON.stringify(selector)});
  let [last, longest] = [await new Promise(requestAnimationFrame), 0];
  for (let step = -60; step <= 60; step += 1) {
    box.scrollTop = (box.scrollHeight * Math.abs(step)) / 60;
    const now = await new Promise(requestAnimationFrame);
    [last, longest] = [now, Math.max(longest, now - last)];
  }
  return longest;
})()`;

async function measureView(page: Page, url: string, view: typeof views.session): Promise<Figures> {
  const begun = performance.now();
  await page.goto(url + view.hash);
  await page.waitForSelector(view.shown);
  const openMs = performance.now() - begun;
  return { openMs, longestFrameMs: Number(await page.evaluate(scrolling(view.scroller))) };
}

async function measure(
  browser: Browser,
  { plugins, rounds }: typeof sizes.small,
): Promise<Record<string, Figures>> {
  const folder = mkdtempSync(join(tmpdir(), "logos-inspector-"));
  const home = join(folder, ".logos");
  const write = (name: string, exported: string): string => {
    writeFileSync(join(folder, `${name}.js`), `export default ${exported};\n`);
    return join(folder, `${name}.js`);
  };
  const plugin = (_: unknown, n: number): [string, string] => {
    const needs = n > 0 ? [`tool${Math.floor((n - 1) / 4)}`] : [];
    const tools = `{ tool${n}: { effect: "read", run: (args) => args } }`;
    return [`p${n}`, write(`p${n}`, `{ needs: ${JSON.stringify(needs)}, tools: ${tools} }`)];
  };
  const call = `{ calls: [{ name: "tool" + (round % ${plugins}), args: { round } }] }`;
  const logos = await start({
    home,
    model: {
      provider: "scripted",
      script: write("script", `({ round }) => (round < ${rounds} ? ${call} : "Done.")`),
    },
    plugins: Object.fromEntries(Array.from({ length: plugins }, plugin)),
    limits: { rounds: rounds + 1 },
  });
  try {
    await logos.session("long").prompt("Go");
    return await measureViews(browser, home, views);
  } finally {
    await logos.close();
    rmSync(folder, { recursive: true });
  }
}

/** Measures the lists on a home with this many sessions. Only the oldest has the word that is searched for. */
async function measureLists(browser: Browser, count: number): Promise<Record<string, Figures>> {
  const home = mkdtempSync(join(tmpdir(), "logos-inspector-"));
  try {
    const transcript = new SqliteTranscript(home, "process");
    await writeShortSession(transcript, "oldest", { text: "A zebra" });
    for (let from = 1; from < count; from += writtenAtOnce) {
      const ids = Array.from(
        { length: Math.min(writtenAtOnce, count - from) },
        (_, n) => `s${from + n}`,
      );
      await Promise.all(ids.map((id) => writeShortSession(transcript, id, { text: "Hello" })));
    }
    await transcript.close();
    return await measureViews(browser, home, lists);
  } finally {
    rmSync(home, { recursive: true });
  }
}

async function measureViews(
  browser: Browser,
  home: string,
  chosen: Record<string, typeof views.session>,
): Promise<Record<string, Figures>> {
  const figures: Record<string, Figures> = {};
  for (const [name, view] of Object.entries(chosen)) {
    const runs: Figures[] = [];
    for (let run = 0; run < tries; run += 1) runs.push(await measureColdView(browser, home, view));
    const median = (key: keyof Figures): number =>
      Math.round(runs.map((each) => each[key]).sort((a, b) => a - b)[tries >> 1] ?? 0);
    figures[name] = { openMs: median("openMs"), longestFrameMs: median("longestFrameMs") };
  }
  return figures;
}

/** Measures a view with a new inspector, which has read nothing yet. */
async function measureColdView(
  browser: Browser,
  home: string,
  view: typeof views.session,
): Promise<Figures> {
  const inspector = spawn(process.execPath, [cli, "inspect", "--json", "--home", home]);
  const page = await browser.newPage();
  try {
    const [line] = await once(inspector.stdout, "data");
    return await measureView(page, JSON.parse(String(line)).url, view);
  } finally {
    await page.close();
    inspector.kill();
    await once(inspector, "close");
  }
}

const browser = await launchChromium();
try {
  const measureAll = async (size: "small" | "large"): Promise<Record<string, Figures>> => ({
    ...(!process.argv.includes("--lists") && (await measure(browser, sizes[size]))),
    ...(await measureLists(browser, sessionCounts[size])),
  });
  const [small, large] = [await measureAll("small"), await measureAll("large")];
  for (const view of Object.keys(large)) {
    for (const key of ["openMs", "longestFrameMs"] as const) {
      const [a = 0, b = 0] = [small[view]?.[key], large[view]?.[key]];
      console.log(JSON.stringify({ view, key, small: a, large: b, ratio: +(b / a).toFixed(1) }));
    }
  }
} finally {
  await browser.close();
}
