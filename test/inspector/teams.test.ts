// Owners, agents, hooks, files, approvals, steering and rewinding, as the visualizer shows them in Chromium.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { inBrowser, inspect, open } from "../support/browser.ts";
import { long } from "../support/long.ts";
import { project, root } from "../support/project.ts";

const png = readFileSync(join(root, "examples/support/box.png"));
const markup = `<img src=x onerror="document.title='hit'">`;
const oddOwner = `__proto__ & ?q=#/../${markup}`;
const usage = { inputTokens: 1000, cachedInputTokens: 600, outputTokens: 50, reasoningTokens: 20 };

/** A prompt that is a JSON list names the calls to make, one in each round. */
const script = `export default ({ prompt, round }) => {
  const [name, args] = (/^\\[\\[/.test(prompt) && JSON.parse(prompt)[round]) || [];
  const usage = ${JSON.stringify(usage)};
  return name ? { calls: [{ name, args }], usage } : { text: "Done.", reasoning: "All is well.", usage };
};`;
const shop = `import fs from "node:fs";
  import { setTimeout } from "node:timers/promises";
  export default { tools: {
    pay: { run: ({ cents, note = "" }) => fs.appendFileSync("bank", cents + " " + note.length + ";") },
    wipe: { run: () => fs.appendFileSync("bank", "wiped;") },
    pack: { effect: "read", async run(_, { progress }) {
      progress({ packed: 1 });
      while (!fs.existsSync("packed")) await setTimeout(20);
    } },
  } };`;
const policyWith = (more) => `export default { state: { seen: 0 }, hooks: {
  beforePrompt: ({ text }) => text === "Forbidden" ? { deny: "Not here" } : { text: text.replace("4111", "****") },
  beforeTool({ tool, args }, { state }) {
    state.seen += 1;
    if (tool === "wipe") return { deny: "Never" };
    if (tool === "pay" && args.cents < 0) return { args: { cents: -args.cents } };
    if (tool === "pay" && args.cents > 100) return { ask: "A large sum" };
  },
  ${more}
} };`;

function shopProject(approvals, moreHooks = "") {
  const model = { provider: "scripted", script: "script.mjs", prices: { input: 2, output: 10 } };
  const agents = {
    support: { handoffs: ["billing"], subagents: ["researcher"] },
    billing: {},
    researcher: {},
  };
  return project(
    { model, agents, approvals, plugins: { shop: "shop.mjs", policy: "policy.mjs" } },
    { "script.mjs": script, "shop.mjs": shop, "policy.mjs": policyWith(moreHooks) },
  );
}

const calls = (...list) => JSON.stringify(list);
/** Only the rows in sight are in the page, so this window has room for all of them. */
const tall = { viewport: { width: 1280, height: 3000 } };

inBrowser("a team's sessions show owners, handoffs, verdicts, files and approvals", async () => {
  const app = shopProject({ timeoutMs: 3_600_000 }, "afterTool() {}, afterReply() {}");
  const logos = await app.start();
  const metadata = { name: markup };
  const session = await logos.createSession({ id: "ann", owner: oddOwner, metadata });
  await (await logos.createSession({ id: "bob", owner: "bob" })).prompt("Hi");
  const name = `"; ${markup}.html`;
  await session.prompt([
    { type: "text", text: "Card 4111" },
    { type: "file", name: "box.png", data: png },
    { type: "file", name, data: Buffer.from(`<html>${markup}`) },
    { type: "file", name: "bill.pdf", data: Buffer.from("%PDF-1.4\n") },
  ]);
  await expect(session.prompt("Forbidden")).rejects.toThrow(/Not here/);
  await session.prompt(
    calls(
      ["ask_researcher", { prompt: "Why?" }],
      ["wipe"],
      ["pay", { cents: -5 }],
      ["transfer_to_billing"],
    ),
  );
  await expect(session.prompt(calls(["pay", { cents: 900 }]))).rejects.toThrow(/approval/);

  const { url } = await inspect(app);
  const page = await open(url, "#/sessions", tall);
  await page.getByLabel("Owner", { exact: true }).fill(oddOwner);
  await page.expectText(".row strong").toBe("ann");
  await page.reload();
  await page.expectText(".row .whose").toBe(`${oddOwner} · billing`);
  await page.getByLabel("Agent", { exact: true }).fill("researcher");
  await page.expectText(".row strong").toMatch(/^researcher \(ann\.\w+\)$/);

  const frames = [];
  page.on("websocket", (socket) =>
    socket.on("framereceived", ({ payload }) => frames.push(payload)),
  );
  await page.goto(`${url}#/sessions/ann`);
  await page.reload();
  await page.expectText(".profile > span").toBe(`owner ${oddOwner}\nagent billing`);
  await page.expectText(".profile pre").toBe(JSON.stringify(metadata, null, 2));
  await page.expectText('[data-label="handoff"] .what').toBe("from support to billing");
  await page.expectText('[data-label="model"] .who').toMatch(/^(support\n){5}billing\nbilling$/);
  await page.expectText(".call strong").toBe("ask_researcher\nwipe\npay\ntransfer_to_billing\npay");
  expect(await page.link("ask_researcher").getAttribute("href")).toMatch(/^#\/sessions\/ann\.\w+$/);
  await page.expectText('[data-label="user"] .rulings').toMatch(/^policy rewrote the prompt/);
  await page.expectText('[data-label="refused"] .ruling').toMatch(/denied the prompt: Not here/);
  await page.expectText(".call.failed .rulings").toBe("policy denied the call: Never (beforeTool)");
  await page.expectText(".call .changed").toBe('{"cents":5}');
  const allowed = page.locator('[data-label="model"] .allows').first();
  expect(await allowed.locator(".ruling").isVisible()).toBe(false);
  await allowed.locator("summary").click();
  expect(await allowed.locator(".ruling").innerText()).toBe(
    "policy allowed the reply (afterReply)",
  );

  // A file is fetched when it is wanted, and is never a page.
  await expect
    .poll(() => page.getByAltText("box.png").evaluate((img) => img.naturalWidth))
    .toBe(png.readUInt32BE(16));
  expect(frames.join()).toContain("box.png");
  expect(frames.join()).not.toContain(png.toString("base64", 0, 30));
  const text = page.locator(".files li").nth(1);
  await text.getByText("View").click();
  await page.expectText(".files li:has(pre) :is(.name, pre)").toBe(`${name}\n<html>${markup}`);
  const downloading = page.waitForEvent("download");
  await page.locator(".files li").last().getByText("Download").click();
  const download = await downloading;
  expect(download.suggestedFilename()).toBe("bill.pdf");
  expect(download.url()).not.toContain("token");
  expect(readFileSync(await download.path(), "utf8")).toBe("%PDF-1.4\n");
  const [{ seq, files }] = app.entries("ann", "prompt");
  const { origin, search } = new URL(url);
  const place = `session=ann&seq=${seq}&id=${files[1].id}`;
  const fetchFile = (query, headers = {}) => fetch(`${origin}/file${query}`, { headers });
  expect(Object.fromEntries((await fetchFile(`${search}&${place}`)).headers)).toMatchObject({
    "content-type": "text/plain",
    "content-disposition": "attachment",
    "x-content-type-options": "nosniff",
  });
  expect((await fetchFile(`?${place}`)).status).toBe(401);
  expect((await fetchFile(`${search}&${place}`, { origin: "null" })).status).toBe(403);
  for (const wrong of ["session=../token", "session=bob", "seq=-1", "seq=9999", "id=0"])
    expect((await fetchFile(`${search}&${wrong}&${place}`)).status, wrong).toBe(404);
  expect(await page.locator("main img").count()).toBe(1);

  await page.expectText(".request .reason").toBe("A large sum");
  await page.expectText(".request .deadline").toMatch(/denied in (59|60) min/);
  await page.button("Edit…").click();
  const editor = page.getByLabel("Its arguments");
  expect(JSON.parse(await editor.inputValue())).toEqual({ cents: 900 });
  for (const [typed, error] of [
    ['{ "cents": 70, }', /are not JSON/],
    ["[70]", /must be a JSON object/],
  ]) {
    await editor.fill(typed);
    await page.button("Approve with these").click();
    await page.expectText("dialog .error").toMatch(error);
    expect(await editor.inputValue()).toBe(typed);
  }
  await editor.fill('{ "cents": 70 }');
  await page.button("Approve with these").click();
  await page
    .expectText(".decision")
    .toMatch(/^Approved by .+ \(visualizer\), with other arguments\{"cents":70\}$/);
  await page.expectText("header .word").toContain("idle");
  expect(app.read("bank")).toBe("5 0;70 0;");

  await page.goto(`${url}#/system/policy`);
  await page
    .expectText("aside dl")
    .toMatch(/MBHooksbeforePrompt, beforeTool, afterTool, afterReply$/);
  await page.link("Timeline").click();
  await page.getByLabel("Events shown").selectOption("500");
  await page.locator('[data-lane="policy"]').getByTitle("beforeTool hook, in ann: deny").waitFor();
  await page.expectText('[data-lane="policy"] .span').toBe("");
  await page.expectText('[data-lane="shop"] .span').toBe("pay\npay");
  await page.link("Activity").click();
  await page.expectText("tbody th").toBe("pay\nask_researcher\ntransfer_to_billing\nthe model");
  await page.expectText('[aria-label="Cost"] strong').toBe("0.025");
  await page.expectText('[aria-label="Tokens in"] .total').toBe("10,000 60% cached");
});

inBrowser.skipIf(!long)(
  "a call waits in the background, and a turn is steered and rewound",
  async () => {
    const app = shopProject({ background: true });
    const logos = await app.start();
    const session = await logos.createSession({ id: "s", owner: "ann" });
    const note = "n".repeat(30_000);
    await session.prompt(calls(["pay", { cents: 500, note }], ["pay", { cents: 600 }]));
    const { url } = await inspect(app);
    const page = await open(url, "#/inbox", tall);
    await page
      .expectText(".request .what")
      .toMatch(/^pay waits for approval in the backgroundA large sum.*left out/s);
    await page.button("Edit…").first().click();
    const editor = page.getByLabel("Its arguments");
    await editor.fill((await editor.inputValue()).replace("500", "400"));
    await page.button("Approve with these").click();
    await page.expectText(".request .args").toBe('{"cents":600}');
    await expect.poll(() => app.entries("s", "turn.end").length).toBe(2);
    expect(app.read("bank")).toBe("400 30000;");
    await page.button("Deny…").click();
    await page.getByLabel("What to tell the model").fill("Too much");
    await page.button("Deny").click();
    await page.expectText("main").toContain("Nothing waits");

    await page.goto(`${url}#/sessions/s`);
    await page.expectText(".decision .ruling").toMatch(/^Approved by .*\nDenied by .*: Too much$/);
    expect(await page.locator(".call.failed").count()).toBe(0);
    const packing = session.prompt(calls(["pack"]));
    await page.expectText(".progress.busy .text").toBe('{"packed":1}');
    await session.submit("Use the big box", { steer: true });
    app.write("packed", "");
    await packing;
    await page.expectText('[data-label="steer"] .what > .text').toBe("Use the big box");
    await page.expectText('[data-label="model"] details .text.quiet').toContain("All is well.");

    await session.rewind({ turns: 1 });
    await page.expectText(".rewound .call strong").toBe("pack");
    await page
      .expectText('.rewound:is([data-label="user"], [data-label="steer"]) .what > .text')
      .toBe('[["pack"]]\nUse the big box');
    await page.expectText('[data-label="rewind"]:not(.rewound) .what').toMatch(/no longer sees/);
    await page.locator('[data-label="steer"] .when').click();
    await page.expectText(".rewound").toBe("");
  },
);
