import { afterAll, beforeAll, describe, expect, test } from "vitest";
import {
  callDelta,
  callReply,
  delta,
  errorReply,
  finish,
  refusal,
  sse,
  startModelServer,
  textReply,
  wholeStream,
} from "../support/model-server.ts";
import { failure, Project, project } from "../support/project.ts";
import { expectAcceptable } from "../support/providers/imitation.ts";

const server = await startModelServer();
afterAll(server.close);

const plugin = `import { appendFileSync } from "node:fs";
  export default { tools: { fetch: { run: () => (appendFileSync("runs", "x"), "A page with POISON in it.") },
    read: { effect: "read", run: () => "A long page. ".repeat(1000) } } };`;
const textOf = (body) => JSON.stringify(body.messages);
const isSummary = (body) => textOf(body).includes("Write the summary now");
const lastSent = () => textOf(server.requests.at(-1).body);
const report = (n) => `Report ${n}. ${"Some words of a long report. ".repeat(100)}`;
const counted = (text, reason, prompt_tokens, completion_tokens = 2) =>
  wholeStream(sse(delta({ content: text })) + finish(reason, { prompt_tokens, completion_tokens }));

describe("with a window that the config does not know", () => {
  let app;
  let logos;
  beforeAll(async () => {
    app = new Project(
      { model: server.model(undefined, { maxRetries: 0 }), plugins: { web: "web.js" } },
      { "web.js": plugin },
    );
    logos = await app.start();
  });
  afterAll(async () => {
    await app.expectVerified();
    await app.remove();
  });
  const compactions = ({ id }) => app.entries(id, "compaction").length;

  test("a request that grew and is refused in unknown words is made again with less", async () => {
    server.replyBy((body) =>
      textOf(body).length > 8000 ? refusal(400, "Zu lang") : textReply("Fine."),
    );
    const session = logos.session();
    for (let n = 0; n < 8; n += 1) expect((await session.prompt(report(n))).text).toBe("Fine.");
    expect(compactions(session)).toBeGreaterThan(1);
  });

  test("a provider that refuses everything is asked a few times, and costs no history", async () => {
    const session = logos.session();
    server.replyBy(() => textReply("Fine."));
    await session.prompt(report(1));
    server.replyBy(() => refusal(400, "Nein"));
    const { message } = await failure(session.prompt(report(2)));
    expect([message, server.requests.length]).toEqual([
      expect.stringMatching(/^\S+ refused.*Nein\.$/),
      2,
    ]);
    for (const text of ["Three", "Four"]) await failure(session.prompt(text));
    server.replyBy(() => textReply("Fine."));
    await session.prompt("Five");
    expect(lastSent()).toMatch(/Report 1.*Fine.*Report 2.*Three.*Four.*Five/);
    expect(compactions(session)).toBe(0);
  });

  test("a result is cut on a guess only if that helps", async () => {
    const reading = (body) => (body.messages.length > 1 ? undefined : callReply("read"));
    const session = logos.session();
    server.replyBy((body) => reading(body) ?? refusal(402, "No credit"));
    await failure(session.prompt("Read it"));
    server.replyBy(() => textReply("Fine."));
    await session.prompt("Well?");
    expect(lastSent()).not.toContain("left out");

    const other = logos.session();
    const narrow = (body) =>
      textOf(body).length > 8000 ? refusal(400, "Zu lang") : textReply("Fine.");
    server.replyBy((body) => reading(body) ?? narrow(body));
    await other.prompt("Read it");
    server.replyBy(narrow);
    await other.prompt("Well?");
    expect([server.requests.length, lastSent()]).toEqual([1, expect.stringContaining("left out")]);
  });

  test("a cut that was tried on a guess is made deeper if the provider then names the length", async () => {
    const narrow = (body) =>
      textOf(body).length > 3000 ? refusal(400, "The prompt is too long") : textReply("Fine.");
    server.replyBy(
      (body) =>
        [callReply("read"), refusal(400, "Nein")][server.requests.length - 1] ?? narrow(body),
    );
    expect((await logos.session().prompt("Read it")).text).toBe("Fine.");
  });

  test("a server that fails at some size is sent less, from the second such turn", async () => {
    server.replyBy((body) =>
      textOf(body).length > 8000 ? refusal(500, "Internal") : textReply("Fine."),
    );
    const session = logos.session();
    for (const n of [1, 2]) await session.prompt(report(n));
    await failure(session.prompt(report(3)));
    expect(compactions(session)).toBe(0);
    expect((await session.prompt("Four")).text).toBe("Fine.");
  });

  const filtered = errorReply(400, { error: { code: "content_filter", message: "Filtered" } });
  const refusing = (no, otherwise = () => textReply("Fine.")) =>
    server.replyBy((body) => (textOf(body).includes("POISON") ? no : otherwise(body)));

  test.for([
    ["a refusal", filtered],
    ["a firewall's page", refusal(403, "Blocked")],
    ["a stopped reply", wholeStream(finish("content_filter"))],
  ])("a prompt that brings %s is withheld from later turns, also after a kill", async ([, no]) => {
    refusing(no);
    const session = logos.session();
    await session.prompt(report(1));
    await session.prompt("POISON").catch(() => {});
    expect((await session.prompt("Hello")).text).toBe("Fine.");
    await app.kill("model");
    refusing(no);
    await session.prompt("Again");
    expect([server.requests.length, compactions(session)]).toEqual([1, 0]);
    expect(lastSent()).toMatch(/Report 1.*Fine.*left out.*Hello.*Fine.*Again/);
  });

  test("a result that is refused is withheld, and the model still knows that its call ran", async () => {
    refusing(refusal(400, "Nein"), (body) =>
      body.messages.length > 1 ? textReply("Fine.") : callReply("fetch"),
    );
    const session = logos.session();
    await failure(session.prompt("Fetch it"));
    expect((await session.prompt("Well?")).text).toBe("Fine.");
    expectAcceptable(server.requests.at(-1));
    expect(lastSent()).toMatch(/Fetch it.*"fetch".*The call succeeded.*Well\?/);
    expect(app.read("runs")).toBe("x");
  });

  test("an old message that the provider now refuses is withheld in the end", async () => {
    const session = logos.session();
    server.replyBy(() => textReply("Fine."));
    for (const text of ["POISON", "Two", "Three"]) await session.prompt(text);
    refusing(filtered);
    for (const text of ["Four", "Five"]) await failure(session.prompt(text));
    expect((await session.prompt("Six")).text).toBe("Fine.");
  });

  test("a refusal inside a stream is answered like any other", async () => {
    const alternates = ({ messages }) =>
      messages.every(({ role }, i) => role !== messages[i + 1]?.role);
    const inStream = wholeStream(
      sse(delta({ content: "Hm" }), { error: { code: 400, message: "Nein" } }),
    );
    const session = logos.session();
    server.replyWith(refusal(401, "No key"));
    await failure(session.prompt("One"));
    server.replyBy((body) => (alternates(body) ? textReply("Fine.") : inStream));
    expect((await session.prompt("Two")).text).toBe("Fine.");
  });

  test("a server that drops old messages in silence never has its reply taken", async () => {
    const tokensOf = (body) => Math.ceil(textOf(body).length / 4);
    server.replyBy((body) =>
      counted(tokensOf(body) > 2048 ? "Amnesia." : "Fine.", "stop", Math.min(tokensOf(body), 1600)),
    );
    const session = logos.session();
    for (let n = 0; n < 8; n += 1) expect((await session.prompt(report(n))).text).toBe("Fine.");
    expect(app.entries(session.id, "model.retry")[0].reason).toMatch(
      /1600 tokens.*"contextTokens"/,
    );
    expect(JSON.stringify(app.entries(session.id, "compaction"))).not.toContain("Amnesia");
  });

  test("a count that falls because the provider drops old reasoning is no sign of a cut", async () => {
    const thought = sse(delta({ reasoning_content: report(0) }), callDelta(0, "a", "look", "{}"));
    server.replyWith(
      wholeStream(thought + finish("tool_calls", { prompt_tokens: 1450 })),
      counted("Fine.", "stop", 2250),
      counted("Fine.", "stop", 1550),
    );
    const session = logos.session();
    await session.prompt(report(1) + report(2));
    await session.prompt("And?");
    expect(app.entries(session.id, "model.error")).toEqual([]);
  });

  test("a count that wavers a little is no sign of a cut, and one that wavers for long is", async () => {
    const session = logos.session();
    server.replyWith(counted("Fine.", "stop", 2200), counted("Fine.", "stop", 2140));
    await session.prompt(report(1) + report(2) + report(3));
    await session.prompt("And?");
    expect(compactions(session)).toBe(0);
    server.replyBy(() => counted("Fine.", "stop", 2180 + server.requests.length));
    for (const n of [4, 5, 6]) await session.prompt(report(n).slice(0, 300));
    expect(compactions(session)).toBeGreaterThan(0);
  });

  test("a reply that the window cut off is asked for again with less, and both are paid for", async () => {
    const session = logos.session();
    server.replyBy(() => textReply("Fine."));
    for (const n of [1, 2]) await session.prompt(report(n));
    server.replyWith(
      counted("The", "length", 2047, 1),
      textReply("Summed up."),
      counted("Whole.", "stop", 900),
    );
    expect(await session.prompt(report(3))).toMatchObject({
      text: "Whole.",
      usage: { inputTokens: 2947 },
    });

    server.replyWith(counted("An essay", "length", 1000, 4096));
    expect(await session.prompt("Go on")).toMatchObject({ text: "An essay", finish: "length" });
    expect(compactions(session)).toBe(1);
  });

  test("a cut that no compaction can help is kept, with advice about the window", async () => {
    server.replyWith(counted("The", "length", 4095, 1));
    const { stdout, stderr } = await app.logos("run", "Say a lot");
    expect([stdout, stderr]).toEqual([
      "The\n",
      expect.stringMatching(/window, at 4096 .*"contextTokens"/),
    ]);
  });
});

test("a summary that was cut off or stopped never replaces the history", async () => {
  const app = project({
    model: server.model(undefined, { contextTokens: 2000, maxOutputTokens: 60 }),
  });
  const session = (await app.start()).session("s");
  const ends = ["content_filter", "length", "length"];
  server.replyBy((body) => {
    if (!isSummary(body)) return textReply("Fine.");
    const end = ends.shift();
    return end ? counted("Half", end, 0) : textReply("Invoice 7 is paid.");
  });
  await session.prompt(`Invoice 7 is paid. ${report(1)}`);
  for (const text of [report(2).slice(0, 1600), "Three", report(4)]) {
    expect((await session.prompt(text)).text).toBe("Fine.");
    expect(lastSent()).toContain("Invoice 7 is paid.");
  }
  const summaries = app.entries("s", "compaction").map(({ summary }) => summary);
  expect([ends, summaries.length > 0, summaries.join()]).toEqual([
    [],
    true,
    expect.not.stringContaining("Half"),
  ]);
  expect(textOf(server.requests.find(({ body }) => isSummary(body)).body)).toContain(
    "at most 20 words",
  );
  await app.expectVerified();
});

test("a model that never ends a summary costs two turns, and then an excerpt stands in", async () => {
  const app = project({ model: server.model(undefined, { contextTokens: 2000 }) });
  const session = (await app.start()).session("s");
  server.replyBy((body) => (isSummary(body) ? counted("Half", "length", 0) : textReply("Fine.")));
  await session.prompt(`Invoice 7 is paid. ${report(1)}`);
  for (const text of [report(2) + report(3), "Three"])
    expect((await failure(session.prompt(text))).message).toMatch(/summary.*"maxOutputTokens"/);
  expect(server.requests.length).toBeLessThan(8);
  expect((await session.prompt("Four")).text).toBe("Fine.");
  expect(lastSent()).toMatch(/^(?!.*Half).*Invoice 7 is paid/);
  await app.expectVerified();
});

test("a turn that Anthropic refused goes to the fallback, and is never sent to it again", async () => {
  const models = { a: server.model("anthropic", { fallback: "b" }), b: server.model() };
  const app = project({ model: "a", models, plugins: { web: "web.js" } }, { "web.js": plugin });
  const session = (await app.start()).session("s");
  server.replyBy((body) => {
    if (body.model === "test-model")
      return body.messages.length > 1 ? textReply("Done.") : callReply("fetch");
    return /FLAGGED|POISON/.test(textOf(body))
      ? textReply("", "anthropic", "refusal")
      : textReply("Four.", "anthropic");
  });
  expect((await session.prompt("FLAGGED by mistake")).text).toBe("Done.");
  expect(lastSent()).toMatch(/FLAGGED.*POISON/);
  expect((await session.prompt("Two and two?")).text).toBe("Four.");
  expect(server.requests).toHaveLength(5);
  expectAcceptable(server.requests[4], "anthropic");
  await app.expectVerified();
});
