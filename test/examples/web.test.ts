// Drives the project that `logos init --example web` writes, in a real browser.
import { spawn } from "node:child_process";
import { hash } from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { expect, onTestFinished } from "vitest";
import { inBrowser, open } from "../support/browser.ts";
import { long } from "../support/long.ts";
import {
  callReply,
  delta,
  finish,
  openStream,
  refusal,
  sse,
  startModelServer,
  textReply,
} from "../support/model-server.ts";
import { kill, project, root, waitForExit } from "../support/project.ts";

/** Writes the example, links what its package.json asks for, and opens its page. */
async function openExample(model?) {
  const app = project();
  expect((await app.logos("init", "--example", "web")).code).toBe(0);
  const config = JSON.parse(app.read("logos.json"));
  model ??= { ...config.model, wordMs: 1 };
  app.write("logos.json", JSON.stringify({ ...config, model, supervision: { spares: 0 } }));
  for (const [name, version] of Object.entries<string>(
    JSON.parse(app.read("package.json")).dependencies,
  )) {
    const link = app.path(`node_modules/${name}`);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(/^file:(.*)/.exec(version)?.[1] ?? join(root, "node_modules", name), link);
  }
  const serve = async (PORT = "0") => {
    const server = spawn(process.execPath, ["server.mjs"], {
      cwd: app.folder,
      env: { ...process.env, PORT },
      stdio: ["ignore", "pipe", "inherit"],
    });
    onTestFinished(() => void server.kill("SIGKILL"));
    const lines = createInterface({ input: server.stdout });
    const [line] = await Promise.race([once(lines, "line"), once(lines, "close")]);
    return { pid: server.pid, url: new URL(line.replace("Open ", "")) };
  };
  const { pid, url } = await serve();
  const page = await open(url.href);
  const entries = (type) =>
    app.entries(
      readdirSync(app.path(".logos/sessions"))
        .find((name) => name.endsWith(".jsonl"))
        .replace(".jsonl", ""),
      type,
    );
  /** Send is enabled only once the page has read a reply to its end. */
  const say = async (text) => {
    await page.getByLabel("Prompt").fill(text);
    await page.button("Send").click();
  };
  const lastReply = () => page.expectText("article.assistant:last-of-type .text");
  return { app, page, pid, url, say, entries, lastReply, serveAgain: () => serve(url.port) };
}

async function openWithLiveModel() {
  const provider = await startModelServer();
  onTestFinished(provider.close);
  return { provider, ...(await openExample(provider.model())) };
}

/** A reply that stays open after this text, until the test sends more. */
const beginning = (content) => openStream(sse(delta({ content })));

inBrowser(
  "with the script, a regenerate or an edit undoes a file, but not a mail that was approved",
  async () => {
    const { app, page, url, say, entries, lastReply } = await openExample();
    const poems = () => readdirSync(app.path("workspace")).filter((name) => name !== "README.md");
    await page.getByRole("button", { name: "Write a poem" }).click();
    await lastReply().toContain("watch the file.");
    await page.expectText(".reasoning").toBe("A haiku is short enough. I will keep it in a file.");
    const [first] = poems();
    await page.expectText("aside").toContain(first);

    await page.button("Regenerate").click();
    await page.expectText("aside").toMatch(new RegExp(`poem-(?!${first.slice(5)})`));
    expect(poems()).toEqual([expect.not.stringContaining(first)]);

    const markup = "<img src=x onerror=alert(1)> <b>hello</b>";
    await page.button("Edit").click();
    await say(markup);
    await lastReply().toContain("a poem or a mail.");
    await page.expectText(".user .text").toBe(markup);
    await page.expectText("aside").not.toContain("poem");
    expect(poems()).toEqual([]);

    const photo = join(root, "examples/support/box.png");
    const bytes = readFileSync(photo);
    await page.getByLabel("Attach").setInputFiles(photo);
    await page.expectText("form").toContain("box.png");
    await say("Look");
    await lastReply().toBe(`I have box.png, which is ${bytes.length} bytes of image/png.`);
    await expect
      .poll(() => entries("prompt").at(-1).files)
      .toMatchObject([{ id: hash("sha256", bytes).slice(0, 16) }]);

    await say("Mail one");
    await page.button("Deny").click();
    await lastReply().toContain("That did not happen.");
    await say("Mail two");
    await page.button("Approve").waitFor();
    await page.reload();
    await page.getByAltText("box.png").waitFor();
    expect(existsSync(app.path("outbox.txt"))).toBe(false);
    await page.button("Approve").click();
    await lastReply().toContain("cannot be unsent.");

    // This regenerate would take back three turns, so the SDK has dropped five messages before it is refused.
    const shown = await page.locator("article .text").allTextContents();
    await page.button("Regenerate").nth(1).click();
    await page.expectText("[role=alert] code").toContain("send_mail");
    await page.expectText("article .text").toBe(shown.join("\n"));
    expect(app.read("outbox.txt")).toBe('{"to":"ann@example.com","text":"Mail two"}\n');

    const history = new URL(
      `/agent/v1/ui/chat/${new URL(page.url()).searchParams.get("chat")}`,
      url,
    );
    expect((await fetch(history)).status).toBe(401);
    expect(await (await fetch(history, { headers: { cookie: "demo_user=bob" } })).json()).toEqual(
      [],
    );
  },
);

inBrowser(
  "a reply goes on through a reload and a killed server, and Stop ends it at the provider",
  async () => {
    const { app, page, pid, provider, say, entries, lastReply, serveAgain } =
      await openWithLiveModel();
    const send = (content, end = "") =>
      provider.requests.at(-1).response.write(sse(delta({ content })) + end);
    provider.replyWith(callReply("send_mail", '{"to":"ann","text":"Hi"}'), beginning("One, "));
    await say("Count");
    await page.button("Approve").click();
    await lastReply().toBe("One, ");
    await page.reload();
    await page.button("Stop").waitFor();
    send("two, ");
    await lastReply().toBe("One, two, ");
    expect(provider.requests).toHaveLength(2);

    // The system stops with its server, so the model is asked again, and may say something else.
    const supervisor = app.pidOf("supervisor");
    await kill(pid);
    await page.expectText("[role=alert]").toContain("The server is away.");
    await waitForExit(supervisor);
    provider.replyWith(beginning("Uno, "), beginning("Endless"));
    await serveAgain();
    await lastReply().toBe("Uno, ");
    send("dos.", finish("stop"));
    provider.requests[0].response.end();
    await lastReply().toBe("Uno, dos.");

    await say("Go on");
    await lastReply().toBe("Endless");
    const closed = once(provider.requests[1].response, "close");
    await page.button("Stop").click();
    await closed;
    await page.button("Send").waitFor();
    await expect
      .poll(() => entries("turn.end").map(({ error }) => error?.code))
      .toEqual([undefined, "cancelled"]);
    await page.expectText("article .text").toBe("Count\nUno, dos.\nGo on\nEndless");
    await page.expectText("[role=alert]").toBe("");
    expect(app.read("outbox.txt")).toBe('{"to":"ann","text":"Hi"}\n');
  },
);

inBrowser.runIf(long)(
  "a reply that ends between the history and the resume is whole, and a failed one can be regenerated",
  async () => {
    const { page, provider, say, entries, lastReply } = await openWithLiveModel();
    provider.replyWith(beginning("One, "), refusal(401, "Wrong key"), textReply("Better."));
    await say("Count");
    await lastReply().toBe("One, ");
    await page.route(
      /\/stream/,
      async (route) => {
        provider.requests[0].response.end(sse(delta({ content: "two." })) + finish("stop"));
        await expect.poll(() => entries("turn.end")).toHaveLength(1);
        await route.continue();
      },
      { times: 1 },
    );
    await page.reload();
    await lastReply().toBe("One, two.");

    await say("Again");
    await page.expectText("[role=alert]").toBe("The model did not answer.");
    await page.button("Regenerate").nth(1).click();
    await page.expectText("article .text").toBe("Count\nOne, two.\nAgain\nBetter.");
  },
);
