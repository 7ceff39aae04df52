import { renameSync, rmSync } from "node:fs";
import { expect, onTestFinished } from "vitest";
import { inBrowser, inspect, open } from "../support/browser.ts";
import { long } from "../support/long.ts";
import { delta, finish, openStream, sse, startModelServer } from "../support/model-server.ts";
import {
  callingModel,
  callsPrompt,
  fixture,
  isRunning,
  kill,
  pluginText,
  project,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

const card = (id) => `[data-node="${id}"]`;
const state = (id) => `${card(id)} .word`;
const current = '.state.leaf[aria-current="true"] .name';
const markup = `<img src=x onerror="document.title='hit'"><b>bold</b>`;

inBrowser(
  "a plugin goes from waiting to active, is killed, returns, and is scrubbed back",
  async () => {
    const app = project(
      { plugins: { books: "books.js" } },
      {
        "books.js": pluginText(`needs: ["rate"], tools: { version: { run: () => 1 } }`),
        "rates.js": `console.log(${JSON.stringify(`\x1b[31mfirst\n[info] ${markup}`)}); ${pluginText("tools: { rate: { run() {} } }")}`,
      },
    );
    const inspector = await inspect(app);
    const page = await open(inspector.url);
    await page.expectText("main").toMatch(/Nothing has run here yet.*logos up/s);

    const logos = await app.connect();
    const need = () =>
      page
        .locator('[data-need="books rate"] > path')
        .evaluate((path) => getComputedStyle(path).strokeDasharray);
    const looks = async () => [
      await page.locator(card("books")).evaluate((box) => getComputedStyle(box).borderStyle),
      await page.locator(`${card("books")} .badge`).textContent(),
    ];
    await page.expectText(card("books")).toMatch(/waiting.*waits for rate/);
    expect(await looks()).toEqual(["dashed", "◐ waiting"]);
    const dashes = [await need()];
    await logos.mount("rates", app.path("rates.js"));
    await page.expectText(state("books")).toBe("active");
    expect(await looks()).toEqual(["solid", "● active"]);
    await page.expectText('[data-need="books rate"] text').toBe("● rate");
    dashes.push(await need());
    await page.expectText(`${card("rates")} .last`).toBe(`[info] ${markup}`);
    const pid = app.pidOf("books");
    await page.expectText(`${card("books")} .facts`).toMatch(new RegExp(`^pid ${pid}\\d+ MB↻ 0$`));

    // From here until the fault is shown, the test uses only the keyboard.
    const tabTo = async (locator) => {
      for (
        let tabs = 0;
        !(await locator.evaluate((each) => each === document.activeElement));
        tabs++
      ) {
        expect(tabs).toBeLessThan(40);
        await page.keyboard.press("Tab");
      }
    };
    for (const control of [page.locator(card("books")), page.button("Kill")]) {
      await tabTo(control);
      await page.keyboard.press("Enter");
    }
    await page.expectText(card("books")).toMatch(/active.*↻ 1/);
    expect(isRunning(pid)).toBe(false);
    await page.expectText(card("books")).toContain(`pid ${app.pidOf("books")}`);

    await tabTo(page.getByRole("slider"));
    const label = page.locator(".scrubber output");
    for (
      let presses = 0;
      !/books was killed by SIGKILL/.test(await label.textContent());
      presses++
    ) {
      expect(presses).toBeLessThan(30);
      const before = page.url();
      await page.keyboard.press("ArrowLeft");
      await page.waitForURL((url) => url.href !== before);
      await page.waitForSelector('.scrubber[aria-busy="false"]');
    }
    await page.expectText(card("books")).toMatch(new RegExp(`dead.*pid ${pid}↻ 0`));
    expect(await page.button("Kill").count()).toBe(0);
    await page.keyboard.press("2");
    await page.link("supervision").click();
    await page.expectText(current).toBe("dead");
    const fault = await open(page.url());
    await fault.expectText(current).toBe("dead");
    await page.keyboard.press("[");
    await page.expectText(current).toBe("running");
    await page.keyboard.press("4");
    await page.expectText('[data-lane="books"] .mark').toMatch(/^✕\n▲/);
    await page.getByRole("button", { name: /^books: back in \d+ ms$/ }).waitFor();

    // The inspector's death harms nothing, and the page finds the next inspector by itself.
    await page.keyboard.press("l");
    await page.keyboard.press("1");
    await kill(inspector.child.pid);
    await page.expectText(".banner").toMatch(/The inspector is gone/);
    expect(await logos.call("version")).toBe(1);
    expect((await inspect(app)).url).toBe(inspector.url);
    app.write("books.js", pluginText(`needs: ["rate"], tools: { version: { run: () => 2 } }`));
    await page.expectText(".banner").toBe("");
    await page.button("Swap…").click();
    await page.getByLabel("A new file").fill("absent.js");
    await page.button("Swap").click();
    await page.expectText("dialog .error").toMatch(/absent\.js/);
    await page.getByLabel("A new file").fill("");
    await page.button("Swap").click();
    await page.expectText(".notice p").toContain("Swapped books.");
    expect(await logos.call("version")).toBe(2);
    const swapped = app.pidOf("books");
    await page.button("Restart").click();
    await page.expectText(".notice p").toContain("Restarted books.");
    expect(isRunning(swapped)).toBe(false);

    await logos.unmount("rates");
    await page.expectText(".card.unmet").toMatch(/rate.*closed/);
    await page.expectText('[data-need="books rate"] text').toBe("■ rate");
    expect(new Set([...dashes, await need()]).size).toBe(3);
    app.write(
      "rates.js",
      `console.log("\\x1b[31mred\\n[info] next"); ${pluginText('needs: ["version"], tools: { rate: { run() {} } }')}`,
    );
    await logos.mount("rates", app.path("rates.js"));
    await page.expectText(".link text").toBe("◐ rate\n◐ version");
    await page.locator(card("rates")).click();
    await page.expectText("aside").toMatch(/These need each other.*\nred\n\[info\] next/s);

    await kill(app.pidOf("router"));
    await page.expectText(card("router")).toMatch(/active.*↻ 1/);
    await kill(app.pidOf("supervisor"));
    await page.expectText(".banner").toMatch(/The supervisor was killed/);
    await page.expectText(state("books")).toBe("orphaned");
    await app.logos("up", "--detach");
    await page.keyboard.press("4");
    await page.expectText('[data-lane="supervisor"] .mark').toMatch(/^✕\n▲(back)?$/);
    await page.expectText('[data-lane="router"] .mark.death').toBe("✕");
    expect(await page.locator("main img, main b").count()).toBe(0);
  },
);

inBrowser.skipIf(!long)(
  "a session is prompted, approved, denied, cancelled, undone and forked",
  async () => {
    const world = await startWorld();
    const app = project({
      model: callingModel,
      plugins: { effects: world.plugin(), long: "long.js" },
      approval: { send: true },
      limits: { resultChars: 200 },
    });
    app.write(
      "long.js",
      pluginText(`tools: { long: { run: () => "x".repeat(5000) + "MIDDLE" + "y".repeat(5000) } }`),
    );
    const logos = await app.start();
    const page = await open((await inspect(app)).url, "#/sessions");
    await page.expectText("main").toMatch(/There are no sessions yet/);

    await page.prompt(callsPrompt(["bump", { hold: true }], ["long"], ["send", { markup }]));
    const first = await world.run(1);
    await page.expectText(".call").toMatch(/^bumpstateeffectsrunning…\{"hold":true\}$/);
    const id = /sessions\/([\w-]+)/.exec(page.url())[1];
    await kill(first.pid);
    const second = await world.run(2);
    await app.killHarness(id);
    await page
      .expectText('.item:is([data-label="death"], [data-label="resumed"]) .what')
      .toMatch(/^effects was killed by SIGKILL\nThe session's process was killed.*\nA new process/);
    second.release();

    await page.expectText(".approvals .args").toBe(JSON.stringify({ markup }));
    await expect.poll(() => page.title()).toBe(`(1) ${id} · Logos`);
    expect(world.runs.map(({ tool }) => tool)).toEqual(["bump", "bump"]);
    await page.button("Approve").click();
    await page.expectText("header .word").toContain("idle");
    expect(world.runs.slice(2)).toMatchObject([{ tool: "send", markup }]);
    await page.expectText(".call").toMatch(/sendoutwardeffectsapproved[\d.]+ m?s.*send done/);
    await page.expectText(".verdict").toBe("I1 ✓I2 ✓I3 ✓I4 ✓");
    expect(await page.locator("main img, main b").count()).toBe(0);

    await page.button("… show all").click();
    await page.expectText(".result").toContain("xMIDDLEy");
    await page.link("What the model saw").click();
    await page
      .expectText('.item[data-label="result"] .what')
      .toMatch(/long: x{150}\n\[9806 characters left out\]\ny{50}\n/);
    await page.link("Full transcript").click();

    await page.prompt(callsPrompt(["send"]));
    await page.button("Deny…").click();
    await page.getByLabel("What to tell the model").fill("Not today");
    await page.button("Deny").click();
    await page.expectText(".call.failed").toMatch(/denied.*Not today/);
    await page.prompt(callsPrompt(["look", { hold: true }]));
    await world.run(4);
    await page.button("Cancel").click();
    await page.expectText("header .word").toContain("cancelled");
    expect(world.runs.filter(({ tool }) => tool === "send")).toHaveLength(1);

    await page.button("Undo…").click();
    await page.expectText("dialog").toMatch(/Would be undone.*bump.*Could not be taken back.*send/);
    expect(await logos.call("total")).toBe(1);
    await page.button("Undo").click();
    await page.expectText(".notice p").toMatch(/taken back: 1\./);
    await page.getByRole("region", { name: "Transcript" }).press("Home");
    await page.expectText(".call").toContain("bumpstateeffects↶ reversed");
    expect(await logos.call("total")).toBe(0);

    await page.keyboard.press("{");
    await page.expectText(".call").toMatch(/^bumpstateeffectsrunning…\{"hold":true\}$/);
    await page.button("Fork from here").click();
    await page.expectText(".facts").toContain(`forked from ${id}`);
    const fork = /sessions\/([\w-]+)/.exec(page.url())[1];
    expect(app.entries(fork, "tool.call").map(({ name }) => name)).toEqual(["bump"]);
    await page.keyboard.press("4");
    await page.getByLabel("Events shown").selectOption("500");
    await page.expectText(`[data-lane="session:${id}"] .mark`).toMatch(/✕\n▲.*\n◆/);
    await page.expectText('[data-lane="effects"] .span').toBe("bump\nsend\nlook");
    await app.expectVerified();
  },
);

inBrowser("a reply is shown as it streams, in a system that the page has started", async () => {
  const server = await startModelServer();
  onTestFinished(() => server.close());
  const app = project({});
  const page = await open((await inspect(app)).url, "#/sessions");
  await page.prompt(markup);
  await page.expectText(".notice p").toMatch(/No model is configured/);
  expect(await page.getByLabel("Prompt").inputValue()).toBe(markup);

  await page.expectText(".top .word").toBe("stopped");
  app.write("logos.json", JSON.stringify({ model: server.model() }));
  server.replyWith(openStream(sse(delta({ reasoning_content: "Let me see" }))));
  await page.button("Send").click();
  await page.expectText('[data-label="model"] details[open] .text').toBe("Let me see");
  server.requests[0].response.write(sse(delta({ content: "<i>Half" })));
  await page.expectText('[data-label="model"] .what').toMatch(/see<i>Halfreplying…/);
  const usage = {
    choices: [],
    usage: {
      prompt_tokens: 1234,
      completion_tokens: 7,
      prompt_tokens_details: { cached_tokens: 1000 },
    },
  };
  server.requests[0].response.end(sse(delta({ content: " and all" }), usage) + finish("stop"));
  await page.expectText('[data-label="model"] .what > .text').toBe("<i>Half and all");
  await page.expectText(".bar .facts").toContain("1,234 tokens in (1,000 cached), 7 out");
  await page.expectText('[data-label="user"] .what').toBe(markup);
  expect(await page.locator("main img, main b, main i").count()).toBe(0);
  await page.expectText(".banner").toMatch(/stored history/);
});

inBrowser.skipIf(!long)(
  "a user's chart moves live, and is drawn from the record once its code has gone",
  async () => {
    const source = `export { default } from ${JSON.stringify(fixture("parcel.ts"))};`;
    const app = project({ agent: "agent.ts" }, { "agent.ts": source });
    const logos = await app.start();
    await logos.session("one").prompt("Fragile");
    const inspector = await inspect(app);
    const page = await open(inspector.url, "#/chart/session:one");
    await page.expectText(current).toBe("due\nheld");
    await page.expectText(".state.region .name").toBe("payment\n<b>post</b>");
    await page.expectText(".label text").toBe("lose\nprompt\npay\nafter 1 h\na:b;c [isHeavy]");
    await page.expectText("aside pre").toContain('"note": "Fragile"');
    const box = (key) => page.locator(`[data-key="${key}"] > rect`).first().boundingBox();
    const [outer, inner] = [await box("open"), await box("due")];
    expect([inner.x > outer.x, inner.y + inner.height < outer.y + outer.height]).toEqual([
      true,
      true,
    ]);

    const other = await open(inspector.url, "#/sessions/one");
    await logos.session("one").fork({ as: "copy" });
    const copy = await open(inspector.url, "#/sessions/copy");
    await copy.expectText(".facts").toContain("its timer waits for Resume");
    await copy.button("Resume").click();
    await copy.expectText(".facts").toContain("timer at");
    await other.button("Event…").click();
    await other.getByLabel("Its type").fill("pay");
    await other.locator("dialog").getByRole("button", { name: "Send" }).click();
    await page.expectText(current).toBe("paid\nheld");

    await logos.close();
    await kill(inspector.child.pid);
    rmSync(app.path("agent.ts"));
    const { url } = await inspect(app);
    const [{ at }] = app.entries("one", "event");
    const stored = await open(url, `#/chart/session:one?at=${at - 1}`);
    await stored.expectText(current).toBe("due\nheld");
    await stored.button("Back to now").click();
    await stored.expectText(current).toBe("paid\nheld");
    await stored.expectText(".banner").toMatch(/Nothing is running/);

    const shade = () => stored.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const light = await shade();
    await stored.emulateMedia({ colorScheme: "dark" });
    const dark = await shade();
    await stored.emulateMedia({ colorScheme: "light" });
    await stored.button("Dark theme").click();
    await stored.reload();
    await stored.button("Light theme").waitFor();
    await expect.poll(shade).toBe(dark);
    expect(dark).not.toBe(light);

    const { SqliteTranscript } = await import("../../store/sqlite/transcript.ts");
    const writer = await new SqliteTranscript(app.home).claim({ kind: "session", name: "one" });
    await writer.append([{ type: "tool.result", call: "none:1", result: 1 }]);
    await writer.close();
    await other.expectText(".verdict").toBe("I1 ?I2 ?I3 ✕I4 ?");
    renameSync(app.home, app.path("moved"));
    await other.expectText("main").toContain('There is no session "one"');
  },
);

inBrowser.skipIf(!long)(
  "10,000 entries and 50 plugins open, and only the rows in sight are in the page",
  async () => {
    const names = Array.from({ length: 50 }, (_, n) => `p${n}`);
    const text = (n) =>
      pluginText(
        `needs: ${n ? `["p${(n - 1) >> 2}"]` : "[]"}, tools: { p${n}: { effect: "read", run: (args) => args } }`,
      );
    const script = `export default ({ round }) =>
    round < 1670 ? { calls: [{ name: "p" + (round % 50), args: { round } }] } : "The end.";`;
    const app = project(
      {
        model: { provider: "scripted", script: "script.js" },
        plugins: Object.fromEntries(names.map((name) => [name, `${name}.js`])),
        limits: { rounds: 2000 },
        durability: "process",
      },
      {
        "script.js": script,
        ...Object.fromEntries(names.map((name, n) => [`${name}.js`, text(n)])),
      },
    );
    await (await app.start()).session("long").prompt("The beginning.");
    expect(app.entries("long").length).toBeGreaterThan(10_000);

    const page = await open((await inspect(app)).url, "#/sessions/long");
    await page.expectText(".item").toContain("The end.");
    await page.getByRole("region", { name: "Transcript" }).press("Home");
    await page.expectText(".item").toContain("The beginning.");
    expect(await page.locator(".item").count()).toBeLessThan(60);
    await page.link("System").click();
    await expect.poll(() => page.locator(".graph .card.active:visible").count()).toBe(50);
    const boxes = await page
      .locator(".graph .card")
      .evaluateAll((all) => all.map((each) => each.getBoundingClientRect().toJSON()));
    const overlap = (a, b) =>
      a !== b && a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    expect(boxes.filter((a) => boxes.some((b) => overlap(a, b)))).toEqual([]);
  },
);

inBrowser.skipIf(!long)(
  "the demo waits for its page, is seen mid-call, and stays to be scrubbed",
  async () => {
    const app = project();
    const demo = app.spawn(["demo", "--inspect"], { env: { TMPDIR: app.folder } });
    const [url] = /http:\S+/.exec(await demo.waitForOutput("stdout", "token="));
    const page = await open(url, "#/sessions/demo");
    await page.expectText(".call").toMatch(/running…/);
    await demo.waitForOutput("stdout", "stays open");
    await page.link("Timeline").click();
    await page.getByLabel("Events shown").selectOption("500");
    await page.expectText(".lane:has(.mark.death) a").toBe("router\nworker:1\nsession:demo\nbooks");
    const printed = [
      ...(await demo.waitForOutput("stdout", "stays open")).matchAll(/BACK.*after (\d+) ms/g),
    ];
    const drawn = await page
      .locator('.lane:not([data-lane^="worker"]) .mark.recovery')
      .evaluateAll((all) => all.map(({ title }) => /(\d+) ms/.exec(title)[1]));
    expect(drawn.sort()).toEqual(printed.map(([, ms]) => ms).sort());
    demo.child.kill("SIGINT");
    expect(await demo.done).toMatchObject({
      code: 0,
      stdout: expect.not.stringContaining("FAILED"),
    });
  },
);

inBrowser(
  "a click runs only what was chosen, though the page changes under the pointer",
  async () => {
    const world = await startWorld();
    const app = project({
      model: callingModel,
      plugins: { effects: world.plugin() },
      approval: { send: true },
    });
    const logos = await app.start();
    const session = logos.session("s");
    const sends = ["upper", "lower"].map((to) => ["send", { to }]);
    await session.prompt(callsPrompt(["bump"], sends)).catch(() => {});
    const page = await open((await inspect(app)).url, "#/sessions/s");

    const approvals = page.locator(".approvals .primary");
    await expect.poll(() => approvals.count()).toBe(2);
    // This click is made in the page, in the instant that the other row has taken the lower one's place.
    await page.evaluate(() => {
      const observer = new MutationObserver(() => {
        const [left, ...others] = document.querySelectorAll<HTMLElement>(".approvals .primary");
        if (others.length > 0) return;
        observer.disconnect();
        left.click();
        document.body.dataset.second = "clicked";
      });
      observer.observe(document.body, { childList: true, subtree: true });
    });
    await approvals.last().click();
    await page.locator("body[data-second]").waitFor();
    await page.locator('.approvals .primary[aria-disabled="false"]').waitFor();
    await session.deny();
    expect(world.runs.slice(1)).toMatchObject([{ tool: "send", to: "lower" }]);

    await page.button("Undo…").click();
    await page.expectText("dialog").toMatch(/Would be undone.*bump/);
    await session.prompt(callsPrompt(["bump"]));
    await page.button("Undo").click();
    await page.expectText("dialog .error").toMatch(/Nothing was undone.*now take back 2 calls/);
    expect(await logos.call("total")).toBe(2);
  },
);
