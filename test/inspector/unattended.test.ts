// Unknown outcomes and schedules, as the visualizer shows them in Chromium.
import { userInfo } from "node:os";
import { expect } from "vitest";
import { serve } from "../server/serving.ts";
import { inBrowser, inspect, open } from "../support/browser.ts";
import { long } from "../support/long.ts";
import {
  callingModel,
  callsPrompt,
  failure,
  kill,
  pluginText,
  project,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

const markup = `<img src=x onerror="document.title='hit'">`;
const oddOwner = `__proto__ & ?q=#/../${markup}`;
const payment = ["send", { hold: true, note: markup }];
const yearly = { cron: "0 7 1 1 *", timezone: "Europe/Oslo" };
const tall = { viewport: { width: 1280, height: 1400 } };

// Only the first run of a call is held, so that the test can kill it.
const bank = pluginText(`tools: { pay: {
  async run(args, ctx) {
    const isFirst = !fs.existsSync(args.ledger);
    fs.appendFileSync(args.ledger, "run;");
    await visit("pay", { hold: isFirst }, ctx);
    return "paid";
  },
  reconcile: ({ isFound }) => (isFound ? { result: "found" } : null),
} }`);

async function bankProject(more = {}) {
  const world = await startWorld();
  const config = {
    model: callingModel,
    unknownOutcomes: "wait",
    agents: { main: { subagents: ["clerk"] }, clerk: {} },
    supervision: { maxRestarts: 1000 },
    plugins: { effects: world.plugin(), bank: { path: "bank.js", env: world.env } },
  };
  return { world, app: project({ ...config, ...more }, { "bank.js": bank }) };
}

/** Kills the tool in the turn's first call, and resolves once the turn waits for a person. */
async function interrupt(world, session, call) {
  const nth = world.runs.length + 1;
  const stopped = failure(session.prompt(callsPrompt(call)));
  await kill((await world.run(nth)).pid);
  expect(await stopped).toMatchObject({ code: "settlement_required" });
}

inBrowser(
  "a schedule's call is cut off, settled in the inbox, and its firing is then done",
  async () => {
    const rent = { ...yearly, owner: oddOwner, prompt: callsPrompt(payment) };
    const { app, world } = await bankProject({ schedules: { rent } });
    const [logos, { url }] = await Promise.all([app.start(), inspect(app)]);
    const page = await open(url, "#/schedules");
    await page.expectText(".next").toMatch(/^Next in /);
    await page.expectText(".tile .prompt").toBe(rent.prompt);
    await page.expectText(".tile bdi").toBe(oddOwner);

    const { session } = await logos.schedule("rent").run();
    const { pid, key } = await world.run(1);
    await page.expectText(".firings .word").toBe("running");
    await kill(pid);
    await page.expectText(".firings .word").toBe("waiting");
    await page.keyboard.press("5");
    await page.expectText(".unsettled code").toBe(key);
    await page.expectText(".unsettled .args").toBe(JSON.stringify(payment[1]));
    expect(await page.locator("img").count()).toBe(0);

    await page.button("It happened…").click();
    await page.getByLabel("Its result").fill("receipt 7");
    await page.button("Settle").click();
    await page
      .expectText("dialog .error")
      .toMatch(/^Nothing was settled, because the result is not JSON/);
    await page.getByLabel("Its result").fill('{ "receipt": 7 }');
    await page.button("Settle").click();
    await page.expectText(".empty h2").toBe("Nothing waits for a person.");
    const by = `${userInfo().username} (visualizer)`;
    expect(app.entries(session, "outcome.settled")).toMatchObject([{ by, result: { receipt: 7 } }]);

    await page.keyboard.press("7");
    await page.expectText(".firings .word").toBe("done");
    await page.link(session).click();
    await page
      .expectText(".call .outcome")
      .toMatch(/^Its outcome was unknown: .*Settled by .*: it happened\.$/);
    expect(world.runs).toHaveLength(1);
    const told = [];
    for await (const { type } of logos.session(session).events({ after: 0 })) {
      told.push(type);
      if (type === "end") break;
    }
    expect(told.join()).toContain("call,unknown,settled,result");
  },
);

if (long)
  inBrowser(
    "with nothing running, a sub-agent's call is settled in its parent's pane, and the turn ends",
    async () => {
      const { app, world } = await bankProject();
      const logos = await app.start();
      await interrupt(world, logos.session("s"), ["ask_clerk", { prompt: callsPrompt(payment) }]);
      const [{ session: clerk }] = await logos.session("s").unsettled();
      await logos.close();
      const page = await open((await inspect(app)).url, "#/inbox", tall);
      await page.expectText(".top .word").toBe("stopped");
      await page.expectText(".tile > header a").toBe(clerk);
      await page.evaluate(`location.hash = "#/sessions/${clerk}"`);
      await page.expectText("header.bar .word").toBe("needs settling");
      await page.expectText(".call .facts").toContain("waits to be settled");

      await page.evaluate(`location.hash = "#/sessions/s"`);
      await page.expectText(".unsettled .what").toContain(`in ${clerk}`);
      await page.button("It did not happen…").click();
      await page.button("Settle").click();
      await expect.poll(() => app.entries("s", "turn.end")).toHaveLength(1);
      expect(app.entries("s", "model.reply").at(-1).parts[0].text).toContain("did not take effect");
      await page.expectText(".top .word").toBe("stopped");

      await page.evaluate(`location.hash = "#/timeline?events=2000"`);
      await expect
        .poll(() =>
          page.locator(".mark.outcome").evaluateAll((all) => all.map(({ title }) => title)),
        )
        .toEqual([
          expect.stringMatching(/send waits to be settled/),
          expect.stringMatching(/send did not take effect/),
        ]);
      await page.locator(".mark.outcome").first().click();
      await page.evaluate(
        `location.hash = location.hash.replace(/timeline[^?]*/, "sessions/${clerk}")`,
      );
      await page.expectText(".call .outcome").toMatch(/^Its outcome is unknown/);
      expect(await page.locator(".unsettled").count()).toBe(0);
    },
  );

if (long)
  inBrowser("a reconciled call says what its tool found", async () => {
    const { app, world } = await bankProject();
    const session = (await app.start()).session("s");
    const turn = session.prompt(
      callsPrompt(
        ["pay", { ledger: "a", isFound: true }],
        ["pay", { ledger: "b", isFound: false }],
      ),
    );
    const page = await open((await inspect(app)).url, "#/sessions/s", tall);
    for (const nth of [1, 2]) await kill((await world.run(nth)).pid);
    await turn;
    expect([app.read("a"), app.read("b")]).toEqual(["run;", "run;run;"]);
    await page
      .expectText(".call .outcome")
      .toMatch(/^.* it had taken effect.*\n.* it had not taken effect.*$/);
    await page.evaluate(`location.hash = "#/timeline?events=2000"`);
    await page.expectText('[data-lane="bank"] .mark.outcome').toBe("?\n?");
  });

if (long)
  inBrowser("an operator settles under their own name", async () => {
    const keys = { olga: { key: "o".repeat(32), roles: ["operator"] } };
    const { app, world } = await bankProject({ server: { auth: { keys } } });
    const server = await serve(app);
    await interrupt(world, (await app.start()).session("s"), payment);
    const page = await open(`${server.url}/inspect/?token=${keys.olga.key}`, "#/inbox");
    await page.button("It happened…").click();
    await page.button("Settle").click();
    await expect
      .poll(() => app.entries("s", "outcome.settled"))
      .toMatchObject([{ by: "olga", result: expect.stringContaining("did take effect") }]);
  });

if (long)
  inBrowser("schedules fire in view, and are searched, paused, resumed and run", async () => {
    const schedules = {
      digest: { ...yearly, prompt: callsPrompt(["send", {}]) },
      tick: { cron: "* * * * * *", session: "ticks", prompt: callsPrompt() },
    };
    const { app, world } = await bankProject({ schedules });
    const page = await open((await inspect(app)).url, "#/schedules");
    await page.expectText(".empty h2").toBe("There are no schedules.");
    const logos = await app.start();
    const tile = (name) => page.locator(`[data-schedule="${name}"]`);
    const press = (name, label) => tile(name).getByRole("button", { name: label }).click();
    await page.link("Earlier firings").click();
    await expect.poll(() => tile("tick").locator("li").count()).toBeGreaterThan(3);
    await press("tick", "Pause");
    await page.expectText('[data-schedule="tick"] .next').toBe("Paused by hand");
    expect(await logos.schedules()).toContainEqual(
      expect.objectContaining({ name: "tick", paused: "by hand" }),
    );

    for (let nth = 10; nth < 60; nth += 1)
      await logos.createSchedule(`n${nth}`, { ...yearly, owner: `user${nth}`, prompt: markup });
    await page.expectText(".sheet > p").toContain("50 of 52");
    await page.getByLabel("Search schedules").fill("USER59");
    await page.expectText(".tile strong").toBe("n59");
    await logos.schedule("n59").remove();
    await page.expectText(".sheet > p").toMatch(/^No schedule has that/);
    await page.getByLabel("Search schedules").fill("");

    await logos.close();
    await page.expectText(".top .word").toBe("stopped");
    await press("digest", "Run now…");
    await page.button("Run").click();
    await page.expectText('[data-schedule="digest"] .word').toBe("done");
    expect(world.runs).toHaveLength(1);
    await page.expectText(".top .word").toBe("stopped");
    await press("tick", "Resume");
    await page.expectText('[data-schedule="tick"] .next').toMatch(/^Overdue since/);
  });
