// The timeline marks each death and recovery that there was, and no other. The kills are real.
import { expect } from "vitest";
import { inBrowser, inspect, open } from "../support/browser.ts";
import { kill, project } from "../support/project.ts";

const plugin = (name, before = "") =>
  `${before} export default { tools: { ${name}: { effect: "read", run: () => 1 } } };`;
const marksOf = (page, lane) =>
  expect.poll(() =>
    page.locator(`[data-lane="${lane}"] .mark`).evaluateAll((all) => all.map(({ title }) => title)),
  );

inBrowser("a recovery is timed once, and a later start is never taken for one", async () => {
  const app = project(
    { plugins: { p: "p.mjs" } },
    { "p.mjs": "export default { tools: { pay: { run: () => new Promise(() => {}) } } };" },
  );
  const logos = await app.connect();
  const { url } = await inspect(app);
  const page = await open(url, "#/timeline?events=30");
  const lost = logos.call("pay").catch(() => {});
  await page.locator('[title="pay: no result yet"]').waitFor();
  await app.kill("p");
  await lost;
  await page.locator('[data-lane="p"] .span.failed').waitFor();
  await page.expectText('[data-lane="p"] .recovery').toMatch(/^▲back in \d+ ms$/);
  await logos.close();
  await app.logos("down");
  await app.logos("up", "--detach");

  // The inspector is asked for windows of every size, so that their left edge falls on each event of that start.
  const recoveries = await page.evaluate(async () => {
    const socket = new WebSocket(`ws://${location.host}/${location.search}`);
    await new Promise((resolve) => socket.addEventListener("open", resolve));
    const found = new Set();
    for (let events = 10; events < 80; events += 1) {
      socket.send(
        JSON.stringify({ type: "watch", id: events, query: { view: "timeline", events } }),
      );
      const { data } = await new Promise((resolve) =>
        socket.addEventListener("message", resolve, { once: true }),
      );
      socket.send(JSON.stringify({ type: "watch", id: events }));
      for (const { marks } of JSON.parse(data).patch[0][2].lanes ?? [])
        for (const { kind, time } of marks) if (kind === "recovery") found.add(time);
    }
    return found.size;
  });
  expect(recoveries).toBe(1);
});

inBrowser("what dies while there is no supervisor is shown dead, and stays marked", async () => {
  const files = { "p.mjs": plugin("look"), "q.mjs": plugin("peek") };
  const app = project({ plugins: { p: "p.mjs", q: "q.mjs" } }, files);
  await app.logos("up", "--detach");
  const page = await open((await inspect(app)).url, "#/timeline?events=120");
  await page.expectText('[data-lane="p"] .word').toBe("active");
  const pid = app.pidOf("p");
  await kill(app.pidOf("supervisor"));
  await kill(pid);
  await page
    .expectText('.lane:has(.word:text-is("dead")):has(.mark.death) a')
    .toBe("supervisor\np");

  await app.logos("up", "--detach");
  await marksOf(page, "p").toEqual([
    expect.stringContaining("while there was no supervisor"),
    "p: back",
  ]);
  await page.expectText(".lane:has(.mark.death) a").toBe("supervisor\np");
  await page.locator('[data-lane="supervisor"] .mark.death').dispatchEvent("click");
  await page.waitForSelector('.scrubber.past[aria-busy="false"]');
  await page.expectText(".scrubber output").toContain("supervisor had died");
  await page.keyboard.press("[");
  await page.expectText(".banner").toContain("killed after its last record");
});

inBrowser(
  "a plugin that cannot load shows why, and a swap's output is in its plugin's log",
  async () => {
    const app = project(
      { plugins: { p: "p.mjs" } },
      {
        "p.mjs": plugin("look"),
        "next.mjs": plugin("look", 'console.log("printed as it loaded");'),
        "bad.mjs": 'throw new Error("no database");',
      },
    );
    const logos = await app.connect();
    await expect(logos.mount("bad", app.path("bad.mjs"))).rejects.toThrow("no database");
    await logos.swap("p", app.path("next.mjs"));
    await expect(logos.swap("p", app.path("bad.mjs"))).rejects.toThrow("no database");
    const page = await open((await inspect(app)).url, "#/timeline?events=120");
    await marksOf(page, "bad").toEqual([
      expect.stringMatching(/exited with code 1: .*no database/),
    ]);
    await page.link("bad").click();
    await page.expectText(".output").toMatch(/It exited with code 1\. .*no database/);
    await page.locator('[data-node="p"]').click();
    await page
      .expectText(".output")
      .toMatch(/^printed as it loaded\n.*Its new version exited .*no database/);
  },
);
