// The visualizer's sessions, inbox and activity, in Chromium. The model is scripted, or a server on loopback.

import { expect, onTestFinished } from "vitest";
import { inBrowser, inspect, open } from "../support/browser.ts";
import { gateProject } from "../support/gate.ts";
import { delta, finish, sse, startModelServer, wholeStream } from "../support/model-server.ts";
import { callingModel, callsPrompt, kill, project } from "../support/project.ts";

const phone = { viewport: { width: 390, height: 800 } };
const shop = `import fs from "node:fs";
  export default { tools: {
    pay: { approval: true, input: { type: "object", properties: { cents: { type: "integer" } } },
      run: ({ cents }) => fs.appendFileSync("bank", cents + ";") },
    track: { effect: "read", run: (args) => args.parcel.code },
    hold: { effect: "read", run: () => new Promise(() => {}) },
  } };`;
const shopProject = (model = callingModel, files = {}) =>
  project({ model, plugins: { shop: "shop.mjs" } }, { "shop.mjs": shop, ...files });

inBrowser(
  "among 80 sessions, those that wait are counted, any word is found, and a phone can approve",
  async () => {
    const app = shopProject(
      { provider: "scripted", script: "script.mjs" },
      {
        "script.mjs": `export default ({ prompt, round }) =>
        /^\\d+$/.test(prompt) && !round ? { calls: [{ name: "pay", args: { cents: +prompt } }] }
        : { text: prompt === "Which bird?" ? "A heron." : "Done.", usage: { inputTokens: 10, outputTokens: 1 } };`,
      },
    );
    const logos = await app.start();
    for (const [id, text] of [
      ["old-a", "100"],
      ["old-b", "200"],
      ["first", "A zebra"],
      ["second", "Hi"],
      ["second", "An okapi"],
      ["reply", "Which bird?"],
    ])
      await logos
        .session(id)
        .prompt(text)
        .catch(() => {});
    await Promise.all(Array.from({ length: 75 }, (_, n) => logos.session(`new-${n}`).prompt("Hi")));

    const { url } = await inspect(app);
    const page = await open(url, "#/sessions");
    await page.expectText(".top .count").toBe("2");
    await page.expectText('.row:has(.word:text-is("needs approval")) strong').toBe("old-b\nold-a");
    for (const [word, id] of [
      ["zebra", "first"],
      ["okapi", "second"],
      ["heron", "reply"],
    ]) {
      await page.getByLabel("Find a session").fill(word);
      await page.expectText(".row strong").toBe(id);
    }
    await page.getByLabel("State", { exact: true }).selectOption("waiting");
    await page.expectText(".rows").toBe("None matches.");
    await page.getByLabel("Find a session").fill("");
    await page.reload();
    await page.expectText(".row strong").toBe("old-b\nold-a");

    const small = await open(url, "#/sessions/old-a", phone);
    for (const selector of ['[data-label="user"] .what', ".approvals .primary"]) {
      const { x, width } = await small.locator(selector).boundingBox();
      expect([x >= 0, width > 100, x + width <= 390]).toEqual([true, true, true]);
    }
    await small.keyboard.press("5");
    await small.expectText(".tile .args").toBe('{"cents":100}\n{"cents":200}');
    await small.locator('[data-session="old-b"] .primary[aria-disabled="false"]').click();
    await small.expectText(".tile .args").toBe('{"cents":100}');
    await page.expectText(".top .count").toBe("1");
    await logos.session("old-b").resume();
    expect(app.read("bank")).toBe("200;");

    // A fork's inherited turn is not counted again, and nor is a call that was denied.
    await logos.session("old-a").deny();
    await logos.session("old-b").fork({ as: "copy" });
    await page.link("Activity").click();
    await page.expectText('[aria-label="Turns"] strong').toBe("81");
    await page.expectText('[aria-label^="Tokens"] strong').toBe("810\n81");
    await page.expectText("tbody tr:first-child :is(th, td:nth-child(-n + 3))").toBe("pay\n1\n0");
  },
);

inBrowser(
  "a session shows its request whole and a bug's line, and a fork shows nothing that it did not do",
  async () => {
    const app = shopProject();
    const logos = await app.start();
    const original = logos.session("original");
    await original.prompt(callsPrompt(["track"], ["pay", { cents: 5 }])).catch(() => {});
    await original.approve();
    const page = await open((await inspect(app)).url, "#/sessions/original");
    await page.button("Where it was thrown").click();
    await page.expectText(".stack").toMatch(/^TypeError: .*\n +at .*shop\.mjs:5:\d+\)$/);
    expect((await app.logos("logs", "shop")).stdout).toContain("shop.mjs:5:");
    await page.link("What the model saw").click();
    await page.expectText('[data-label="tool"] .what').toContain('"cents":{"type":"integer"}');
    await page.link("Full transcript").click();

    await page.locator('[data-label="model"] .when').last().click();
    await page.button("Fork from here").click();
    await page.expectText(".bar .facts").toContain("forked from original");
    const [, fork] = /sessions\/([\w-]+)/.exec(page.url());
    await page.expectText("header.bar .word").toBe("idle");
    expect(app.entries(fork, "model.reply")).toEqual(app.entries("original", "model.reply"));

    await page.locator('[data-label="call"] .when').last().click();
    await page.expectText("header.bar h2").toBe("original");
    await page.expectText(".stage .banner").toContain(`${fork} had not been forked yet`);
    await page.expectText(".row strong").toBe("original");
    await page.keyboard.press("4");
    await page.expectText('[data-lane="session:original"] .span').toContain("pay");
    expect(await page.locator(`[data-lane="session:${fork}"] .span`).count()).toBe(0);

    await page.keyboard.press("l");
    await page.link("Inbox").click();
    await page.link("Statechart").click();
    await page.waitForURL(new RegExp(`chart/session:${fork}`));
    const turn = original.prompt(callsPrompt(["hold"])).catch(() => {});
    await page.expectText("optgroup:first-of-type option").toBe(`original\n${fork}`);
    await page.reload();
    expect(await page.getByLabel("Node").inputValue()).toBe(`session:${fork}`);

    await page.goto(page.url().replace(/#.*/, "#/sessions/original"));
    await page.expectText(".call").toMatch(/hold.*running/);
    await original.fork({ as: "midway" });
    const midway = await open(page.url().replace(/original$/, "midway"));
    await midway.expectText(".call").toMatch(/hold.*not running here/);
    await page.button("Cancel").click();
    await turn;
    await page.expectText('[data-label="cancel"] .who').toBe("cancelled");
    await page.expectText('.call.failed strong, [data-label="failed"]').toBe("track");
  },
);

inBrowser(
  "a reply is Markdown that can neither run nor fetch anything, and typed text is never lost",
  async () => {
    const text = [
      "# Title\n\n**Bold** <script>document.title = 'hit'</script> <img src=x onerror=alert(1)>",
      "[safe](http://127.0.0.1:1/page) [unsafe](javascript:alert(1)) ![chart](http://127.0.0.1:1/leak.png)",
      "| a |\n|---|\n| b |",
    ].join("\n\n");
    const server = await startModelServer();
    onTestFinished(() => server.close());
    const thinking = delta({ reasoning_content: `${"x".repeat(30_000)}END` });
    const bodies = [
      sse(thinking, delta({ content: text })),
      sse(delta({ content: "> ".repeat(10_000) })),
    ];
    server.replyWith(...bodies.map((body) => wholeStream(body + finish("stop"))));
    const app = project({ model: server.model() });
    const inspector = await inspect(app);
    const page = await open(inspector.url);
    await page.expectText(".empty pre").toBe("logos up");
    await page.link("Sessions").click();
    await page.prompt("Go");
    await page.expectText(".markdown :is(h1, strong, td)").toBe("Title\nBold\nb");
    await page.expectText(".markdown").toContain("<script>document.title");
    await page.expectText(".markdown a").toBe("safe\n[image: chart]");
    expect(await page.locator("main img, main script").count()).toBe(0);

    // The prompt box must still have the focus, or the digits in this text would turn to other views.
    await page.keyboard.type("1 or 4");
    await page.getByText("Thinking").click();
    await page.button("… show all").click();
    await page.expectText("details .text").toContain("xEND");

    await kill(inspector.child.pid);
    await page.expectText(".banner").toContain("The inspector is gone");
    await page.button("Send").click();
    const notice = await page.locator(".notice").boundingBox();
    expect(notice.y + notice.height).toBeLessThanOrEqual(
      (await page.locator("main").boundingBox()).y,
    );
    await inspect(app);
    await page.reload();
    expect(await page.getByLabel("Prompt").inputValue()).toBe("1 or 4");
    await page.button("Send").click();
    // Quotes that are nested too deeply to render are shown as they were written.
    await page.expectText('[data-label="model"] .text').toContain("> > > >");
  },
);

inBrowser(
  "the inbox has a chart that waits for an event, and an overdue timer can be resumed",
  async () => {
    const app = gateProject();
    const logos = await app.start();
    for (const id of ["a", "b"]) await logos.session(id).send({ type: "prompt", text: "Go" });
    await logos.close();
    const page = await open((await inspect(app)).url, "#/inbox");
    await page.expectText(".tile .what a").toBe("waiting\nwaiting");
    await page.locator('[data-session="a"]').getByRole("button", { name: "go…" }).click();
    await page.button("Send").click();
    await page.expectText(".tile > header a").toBe("b");
    await page.expectText(".top .word").toBe("stopped");
    expect(app.read("shipped")).toBe("x");

    await page.link("b").click();
    await page.expectText(".bar .facts").toContain("timer at");
    expect(await page.button("Resume").count()).toBe(0);
    await page.clock.setFixedTime(Date.now() + 2 * 86_400_000);
    await page.expectText(".bar .facts").toContain("timer overdue since");
    await page.button("Resume").waitFor();
  },
);
