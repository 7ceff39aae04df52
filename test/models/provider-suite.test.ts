// The one suite that every provider passes, through real processes and against a strict imitation.
// Most of its time would go to waits and restarts, so the providers take each test side by side.
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { photo } from "../fixtures/photo.ts";
import { long } from "../support/long.ts";
import { failure, kill } from "../support/project.ts";
import { blockedPrompt, malformedCall } from "../support/providers/gemini.ts";
import { rateLimitInStream } from "../support/providers/openai-responses.ts";
import {
  fallbackOf,
  maxOutputTokens,
  prices,
  providers,
  startProviderSystem,
  wrongKey,
} from "../support/providers/provider-system.ts";

let system: Awaited<ReturnType<typeof startProviderSystem>>;
type Trial = ReturnType<typeof system.begin>;

beforeAll(async () => {
  system = await startProviderSystem();
});
afterAll(() => system?.close());

function testEach(name: string, run: (trial: Trial) => Promise<void>, among = providers) {
  describe(name, () => {
    test.concurrent.for(among)("%s", (provider) => run(system.begin(provider)));
  });
}

const done = { text: "All done." };
const roomsBooked = ({ runs }: Trial) =>
  runs()
    .map(({ room }) => room)
    .sort((a, b) => a - b);
const issuedIn = (exchanges) => exchanges.flatMap((each) => each.issuedReasoning ?? []);

/** A reply that has every kind of part, and so every point at which a stream can stop. */
const fullReply = ({ booking }: Trial, rooms = [1, 2]) => ({
  reasoning: "Two rooms are free, so I can book both.",
  text: "I will book them.",
  calls: rooms.map(booking),
});

/** Checks a turn's usage against what the imitation counted for the replies that it sent whole. */
function expectUsage(usage, exchanges, label?) {
  const sum = (key) => exchanges.reduce((total, each) => total + (each.usage?.[key] ?? 0), 0);
  const [input, cached, written, output] = ["input", "cached", "written", "output"].map(sum);
  const perMillion =
    (input - cached - written) * prices.input +
    cached * prices.cachedInput +
    written * prices.cacheWrite +
    output * prices.output;
  expect(usage, label).toEqual({
    inputTokens: input,
    outputTokens: output,
    cachedInputTokens: cached || undefined,
    cacheWriteTokens: written || undefined,
    reasoningTokens: sum("reasoning") || undefined,
    cost: expect.closeTo(perMillion / 1e6, 8),
  });
}

/** Checks that each request begins with the whole of the one before, and was served from the cache. */
function expectEachExtends({ provider, exchanges }: Trial) {
  const prompt = ({ blocks }) => blocks.map(({ json }) => json);
  for (const [i, later] of exchanges.slice(1).entries()) {
    const [earlier, label] = [exchanges[i], `${provider}, request ${i + 2}`];
    expect(prompt(later).slice(0, earlier.blocks.length), label).toEqual(prompt(earlier));
    expect(later.settings, label).toEqual(earlier.settings);
    expect(later.usage.cached, label).toBeGreaterThan(earlier.usage.cached);
    // OpenAI caches in steps of 128 tokens.
    expect(later.usage.cached, label).toBeGreaterThan(earlier.usage.input - 128);
  }
}

/** Words enough to fill more than one step of any cache. */
const filler = "The guest would like a quiet room on an upper floor. ".repeat(12);

const privately = ({ provider }: Trial, reply) => ({
  ...reply,
  reasoning: `Private to ${provider}.`,
});

/** Takes one session through all the providers, and then through all of them again. */
async function askEachTwice() {
  const trials = providers.map(system.begin);
  const [{ session, booking }] = trials;
  for (const trial of [...trials, ...trials]) {
    const calling = { text: filler, calls: [booking(1)] };
    trial.imitation.replyWith(privately(trial, calling), privately(trial, done));
    await session.prompt(`${trial.provider}-usual: ${filler}`);
  }
  return trials;
}

describe("replies", () => {
  testEach("text is streamed, counted and priced", async ({ imitation, exchanges, prompt }) => {
    imitation.replyWith({ reasoning: "A greeting.", text: "Grüß Gott, 世界." });
    let streamed = "";
    const { usage, ...turn } = await prompt("Hello", { onText: (piece) => (streamed += piece) });
    expect(turn).toEqual({ text: "Grüß Gott, 世界.", finish: "stop" });
    expect(streamed).toBe(turn.text);
    expect(exchanges).toMatchObject([{ outputLimit: maxOutputTokens }]);
    expectUsage(usage, exchanges);
  });

  testEach("parallel calls each run once, with the arguments that were meant", async (trial) => {
    const { imitation, exchanges, booking, prompt, entries } = trial;
    const calls = [booking(1), booking(2), { name: "total", args: {} }];
    imitation.replyWith({ calls }, { calls: [booking(3)] }, done);
    expect((await prompt("Book")).text).toBe(done.text);
    expect(roomsBooked(trial)).toEqual([1, 2, 3]);
    expect(entries("tool.call").map(({ args }) => args)).toEqual(
      [...calls, booking(3)].map(({ args }) => args),
    );
    expect(exchanges[2].results.map((text) => /book done|0/.exec(text)?.[0])).toEqual([
      "book done",
      "book done",
      "0",
      "book done",
    ]);
  });

  testEach("the same call twice in a reply runs twice", async (trial) => {
    trial.imitation.replyWith({ calls: [1, 1].map(trial.booking) }, done);
    await trial.prompt("Book");
    expect(roomsBooked(trial)).toEqual([1, 1]);
  });

  testEach("a reply that is blank or empty does not spoil later requests", async (trial) => {
    const blank = { ...fullReply(trial), text: "\n\n" };
    trial.imitation.replyWith(blank, { reasoning: "Nothing to add." }, {}, done);
    expect((await trial.prompt("Book")).text).toBe("");
    expect((await trial.prompt("Well?")).text).toBe("");
    expect((await trial.prompt("Well?")).text).toBe(done.text);
  });

  testEach("a call that fails is answered with its error", async (trial) => {
    const calls = [
      { name: "bump", args: { fail: true } },
      { name: "no such tool", args: {} },
    ];
    trial.imitation.replyWith({ reasoning: "Try both.", calls }, done);
    await trial.prompt("Go");
    expect(trial.exchanges[1].results).toEqual([
      expect.stringContaining("asked to fail"),
      expect.stringContaining("no tool named"),
    ]);
  });

  for (const variant of ["usual", "older"]) {
    testEach(`an image from a tool reaches the ${variant} model`, async (trial) => {
      const { imitation, exchanges, booking, prompt } = trial;
      // Gemini takes no name that begins with a digit, so the model uses the name that it is shown.
      imitation.replyBy(({ body, results }) => {
        const [name] = /[\w-]*360.photo[\w-]*/.exec(JSON.stringify(body.tools));
        const calls = [{ name, args: {} }, booking(1)];
        if (results.length === 0) return { reasoning: "Look first.", calls };
        return results.length === 2 ? { calls: [booking(2)] } : done;
      });
      await prompt("Show me", { variant });
      const url = `data:image/png;base64,${photo}`;
      expect(exchanges.map(({ images }) => images)).toEqual([[], [url], [url]]);
      expect(exchanges[2].results.join()).not.toContain(photo);
    });
  }

  testEach("a structured reply is asked for by its schema", async (trial) => {
    trial.imitation.replyWith({ reasoning: "It was good.", text: '{"stars": 4}' });
    expect((await trial.prompt("Rate it")).text).toBe("4 stars");
    expect(trial.exchanges).toMatchObject([{ replySchema: { required: ["stars"] } }]);
  });

  test("Gemini 2.5, which takes no schema beside tools, still gives a structured reply", async () => {
    const { imitation, session, exchanges } = system.begin("google");
    imitation.replyWith({ text: '{"stars": 4}' });
    expect((await session.prompt("google-older: Rate it")).text).toBe("4 stars");
    expect(JSON.stringify(exchanges.at(-1).body.systemInstruction)).toContain("stars");
  });

  test("OpenAI's reasoning model answers although the config has a temperature", async () => {
    const { imitation, session } = system.begin("openai");
    imitation.replyWith(done);
    expect((await session.prompt("openai-warm: Hello")).text).toBe(done.text);
  });
});

describe("reasoning", () => {
  const thinkTwice = (variant) => async (trial: Trial) => {
    const { imitation, exchanges, prompt } = trial;
    const alone = { reasoning: "One more.", calls: [trial.booking(3)] };
    imitation.replyWith(fullReply(trial), alone, { ...done, reasoning: "That is all." }, done);
    await prompt("Book", { variant });
    await prompt("Thanks", { variant });
    const issued = issuedIn(exchanges);
    expect(issued).toHaveLength(3);
    expect(exchanges.map(({ reasoning }) => reasoning)).toEqual(
      [0, 1, 2, 3].map((count) => issued.slice(0, count)),
    );
  };
  testEach("goes back in the provider's own form", thinkTwice("usual"));
  testEach(
    "goes back when the provider shows only its signature",
    thinkTwice("unshown"),
    providers.filter((each) => each !== "openai-compatible"),
  );

  function expectOnlyOwnReasoning(trials: Trial[]) {
    for (const own of trials) {
      const sent = JSON.stringify(own.exchanges.map(({ body }) => body));
      expect(own.refusals(), own.provider).toEqual([]);
      for (const { provider, exchanges } of trials.filter((other) => other !== own)) {
        for (const secret of [`Private to ${provider}.`, ...issuedIn(exchanges)])
          expect(sent.includes(secret), `${own.provider} was sent "${secret}"`).toBe(false);
      }
      const issued = issuedIn(own.exchanges.slice(0, -1));
      expect(issued, own.provider).not.toEqual([]);
      expect(own.exchanges.at(-1).reasoning, own.provider).toEqual(issued);
    }
  }

  test.for(providers)("of %s does not go to its fallback in mid-turn", async (provider) => {
    const [first, second] = [provider, fallbackOf(provider)].map(system.begin);
    const { overloaded } = first.imitation.format;
    const calling = (trial, ...rooms) => privately(trial, { calls: rooms.map(first.booking) });
    first.imitation.replyWith(calling(first, 1, 2), overloaded, overloaded, done);
    second.imitation.replyWith(calling(second, 3), done);
    await first.prompt("Book", { variant: "fallible" });
    await first.prompt("Thanks", { variant: "fallible" });
    expect([first, second].map(({ exchanges }) => exchanges.length)).toEqual([4, 2]);
    expect(roomsBooked(first)).toEqual([1, 2, 3]);
    expectOnlyOwnReasoning([first, second]);
  });

  test("goes to no other provider when a session changes its model", async () => {
    expectOnlyOwnReasoning(await askEachTwice());
  });
});

describe("a stream that breaks runs no call, and the request is made again", () => {
  const breaks = [
    ["is reset in mid-text", { at: "mid-text", how: "reset" }],
    ["ends in mid-call", { at: "mid-call", how: "end" }],
    ["ends without its final event", { at: "before-end", how: "end" }],
    ["reports an error", { at: "before-end", how: "error" }],
    ["is reset in mid-call", { at: "mid-call", how: "reset" }, long],
    ["ends in mid-reasoning", { at: "mid-reasoning", how: "end" }, long],
    ["ends in mid-text", { at: "mid-text", how: "end" }, long],
    ["is reset before its final event", { at: "before-end", how: "reset" }, long],
    ["reports an error in mid-text", { at: "mid-text", how: "error" }, long],
  ];
  for (const [name, stop] of breaks.filter(([, , isRun = true]) => isRun)) {
    testEach(name, async (trial) => {
      const { imitation, exchanges, prompt, entries } = trial;
      imitation.replyWith({ ...fullReply(trial, [8, 9]), stop }, fullReply(trial), done);
      expect((await prompt("Book")).text).toBe(done.text);
      expect(roomsBooked(trial)).toEqual([1, 2]);
      expect(exchanges[1].body).toEqual(exchanges[0].body);
      expect(exchanges[2].reasoning).toEqual([exchanges[1].issuedReasoning]);
      const reason = stop.how === "error" ? imitation.format.streamError.reason : "";
      expect(entries("model.retry")).toMatchObject([{ reason: expect.stringContaining(reason) }]);
    });
  }

  testEach("has only text, and ends without its final event", async ({ imitation, prompt }) => {
    imitation.replyWith({ text: "Your room is", stop: { at: "before-end", how: "end" } }, done);
    expect((await prompt("Hello")).text).toBe(done.text);
  });

  test("says that Gemini could not parse its own call", async () => {
    const { imitation, prompt } = system.begin("google");
    imitation.replyWith(malformedCall, done);
    expect((await prompt("Book")).text).toBe(done.text);
  });
});

describe("a reply that the provider stops", () => {
  testEach("at the output limit runs none of its calls, and the model is told", async (trial) => {
    trial.imitation.replyWith({ ...fullReply(trial), ending: "length" }, done);
    expect((await trial.prompt("Book")).text).toBe(done.text);
    expect(trial.runs()).toEqual([]);
    expect(trial.exchanges[1].results[0]).toMatch(/cut off/);
  });

  for (const [name, reply] of [
    ["text", { reasoning: "Be thorough.", text: "It was a dark and" }],
    ["reasoning", { reasoning: "On the other hand" }],
    ["later reasoning", { reasoning: "Say so.", text: "Let me see.", laterReasoning: "And yet" }],
  ]) {
    testEach(
      `at the output limit in its ${name} ends the turn, and not the session`,
      async (trial) => {
        trial.imitation.replyWith({ ...reply, ending: "length" }, done);
        expect(await trial.prompt("Tell")).toMatchObject({
          text: reply.text ?? "",
          finish: "length",
        });
        expect((await trial.prompt("Go on")).text).toBe(done.text);
      },
    );
  }

  testEach("with a filter ends the turn, and not the session", async ({ imitation, prompt }) => {
    imitation.replyWith({ reasoning: "Hm.", text: "First you", ending: "filter" }, done);
    expect((await prompt("Tell")).finish).toBe("filtered");
    expect((await prompt("Something else")).text).toBe(done.text);
  });

  testEach("with a filter runs none of its calls", async (trial) => {
    trial.imitation.replyWith({ ...fullReply(trial), ending: "filter" }, done, done);
    await trial.prompt("Book");
    expect(trial.entries("model.reply")[0].finish).toBe("filtered");
    expect((await trial.prompt("Something else")).text).toBe(done.text);
    expect(trial.runs()).toEqual([]);
  });

  test("because Gemini blocks the prompt is not asked for again", async () => {
    const { imitation, prompt } = system.begin("google");
    imitation.replyWith(blockedPrompt, done);
    expect((await prompt("Tell")).finish).toBe("filtered");
    expect((await prompt("Something else")).text).toBe(done.text);
  });
});

describe("limits", () => {
  async function expectWait({ imitation, exchanges, prompt, entries }: Trial, refusal) {
    imitation.replyWith(refusal, done);
    expect((await prompt("Hello")).text).toBe(done.text);
    expect(entries("model.retry")).toMatchObject([{ delayMs: 1000 }]);
    expect(exchanges[1].at - exchanges[0].at).toBeGreaterThan(990);
  }

  testEach("a rate limit is waited out for as long as the provider asks", (trial) =>
    expectWait(trial, trial.imitation.format.rateLimit(1)),
  );

  test("a rate limit inside OpenAI's stream is waited out too", () =>
    expectWait(system.begin("openai"), rateLimitInStream(1)));

  testEach("a conversation that overflows the window is compacted", async (trial) => {
    const { imitation, exchanges, prompt, entries } = trial;
    imitation.replyWith(fullReply(trial), { text: filler.repeat(30) }, done);
    await prompt("Book");
    await prompt("Thanks");
    imitation.window = exchanges.at(-1).usage.input;
    imitation.replyBy(({ body }) => (body.tools ? done : { text: "Two rooms are booked." }));
    const { text, usage } = await prompt(`Anything else? ${filler}`);
    expect(text).toBe(done.text);
    expect(exchanges.slice(3).map(({ usage }) => Boolean(usage))).toEqual([false, true, true]);
    expect(JSON.stringify(exchanges.at(-1).body)).toMatch(/Two rooms are booked.*Anything else/);
    expectUsage(usage, exchanges.slice(3));
    expect(roomsBooked(trial)).toEqual([1, 2]);

    imitation.window = Infinity;
    await prompt("Thanks");
    expectEachExtends({ ...trial, exchanges: exchanges.slice(5) });
    // The reason quotes the provider's words, and not the JSON around them.
    const reason = expect.stringMatching(/finds the conversation too long: \w/);
    expect(entries("model.retry")).toMatchObject([{ reason }]);
  });
});

describe("the first error says what is wrong, and blames nothing else", () => {
  const advice = { key: /API key in/, address: /baseUrl|address/, model: /model name/ };
  async function errorWith(variant, { provider, session }: Trial) {
    const { code, message } = await failure(session.prompt(`${provider}-${variant}: Hello`));
    expect(code).toBe("model_failed");
    return { message, blamed: Object.keys(advice).filter((each) => advice[each].test(message)) };
  }

  testEach("a wrong key", async (trial) => {
    const { message, blamed } = await errorWith("wrong-key", trial);
    expect(blamed, message).toEqual(["key"]);
    expect(message).toContain("TEST_WRONG_KEY");
    expect(message).not.toContain(wrongKey);
    expect(trial.refusals()).toMatchObject([{ rule: "key" }]);
  });

  testEach("a wrong path", async (trial) => {
    const { message, blamed } = await errorWith("wrong-path", trial);
    expect(blamed, message).toEqual(["address"]);
    expect(trial.refusals()).toMatchObject([{ rule: "address" }]);
  });

  testEach("a wrong port", async (trial) => {
    const { message, blamed } = await errorWith("wrong-port", trial);
    expect(blamed, message).toEqual(["address"]);
  });

  testEach("a wrong model", async (trial) => {
    const { message, blamed } = await errorWith("wrong-model", trial);
    expect(blamed, message).toEqual(["model"]);
    expect(message).toContain(`"${trial.imitation.format.models[0]}-typo"`);
    expect(trial.refusals()).toMatchObject([{ rule: "model" }]);
  });
});

describe("prompt caching", () => {
  testEach("reaches back over a round of more than 20 blocks", async (trial) => {
    const rooms = Array.from({ length: 24 }, (_, i) => i + 1);
    trial.imitation.replyWith(fullReply(trial, rooms), fullReply(trial, rooms), done);
    const { usage } = await trial.prompt(filler);
    expectEachExtends(trial);
    expectUsage(usage, trial.exchanges);
  });

  test("is used again when a session returns to a model", async () => {
    for (const trial of await askEachTwice()) expectEachExtends(trial);
  });

  testEach(
    'is asked for unless "promptCaching" is false',
    async ({ imitation, exchanges, prompt }) => {
      imitation.replyWith(done, done);
      await prompt("Hello", { variant: "uncached" });
      await prompt("Hello");
      const asks = ({ body }) => /cache_control|prompt_cache_key/.test(JSON.stringify(body));
      expect(exchanges.map(asks)).toEqual([false, true]);
    },
    ["anthropic", "openai", "module"],
  );
});

// A kill reaches every session of the system, so each of these tests has one session for each provider.
describe("kills", () => {
  /** Waits for `event`, but fails at once if one of the turns fails first. */
  const during = (turns: Promise<unknown>, event) => Promise.race([event, turns.then(() => event)]);
  const promptAll = (trials: Trial[], text: string) =>
    Promise.all(trials.map(({ prompt }) => prompt(text)));

  function expectBookedOnce(trial: Trial, turn) {
    const { provider, exchanges, entries } = trial;
    expect([turn.text, roomsBooked(trial)], provider).toEqual([done.text, [1, 2]]);
    expect(entries("model.reply"), provider).toHaveLength(2);
    const [answered, last] = exchanges.slice(-2);
    expect(answered.body, provider).toEqual(exchanges[0].body);
    expect(last.reasoning, provider).toEqual([answered.issuedReasoning]);
    expectUsage(turn.usage, [answered, last], provider);
  }

  test("the model node is killed before it sends the request", async () => {
    const trials = providers.map(system.begin);
    for (const trial of trials) trial.imitation.replyWith(fullReply(trial), done);
    const { pid } = await system.app.row("model");
    process.kill(pid, "SIGSTOP");
    const turns = promptAll(trials, "Book");
    const requests = () => trials.map(({ entries }) => entries("model.request").length);
    await expect
      .poll(requests)
      .toEqual(trials.map(() => 1))
      .finally(() => kill(pid));
    for (const [i, turn] of (await turns).entries()) {
      expect(trials[i].exchanges).toHaveLength(2);
      expectBookedOnce(trials[i], turn);
    }
  });

  const points = [
    ["in mid-call", "mid-call"],
    ["when its request has arrived", "start"],
    ["in mid-reasoning", "mid-reasoning"],
    ["in mid-text", "mid-text"],
    ["before the final event", "before-end"],
  ];
  test.for(long ? points : points.slice(0, 1))("the model node is killed %s", async ([, at]) => {
    const trials = providers.map(system.begin);
    for (const trial of trials) {
      const broken = { ...fullReply(trial, [8, 9]), stop: { at, how: "hold" } };
      trial.imitation.replyWith(broken, fullReply(trial), done);
    }
    const held = Promise.all(trials.map(({ imitation }) => imitation.nextHold()));
    const turns = promptAll(trials, "Book");
    await during(turns, held);
    // Recorded text is the only sign from outside that the model node has read the stream so far.
    const hasText = ({ entries }) => entries("model.text").length > 0;
    if (!/start|reasoning/.test(at)) await expect.poll(() => trials.every(hasText)).toBe(true);
    await system.app.kill("model");
    for (const [i, turn] of (await turns).entries()) {
      expect(trials[i].exchanges).toHaveLength(3);
      expectBookedOnce(trials[i], turn);
    }
  });

  test("the model node is killed after the last byte", async () => {
    const trials = providers.map(system.begin);
    const { pid } = await system.app.row("model");
    // Whether a reply was handed over before the kill is a race, and either outcome must be right.
    for (const trial of trials) {
      const whole = { ...fullReply(trial), stop: { at: "end", how: "hold" } };
      trial.imitation.replyBy(({ results }) => (results.length > 0 ? done : whole));
    }
    const held = Promise.all(trials.map(({ imitation }) => imitation.nextHold()));
    const turns = promptAll(trials, "Book");
    await during(turns, held);
    await kill(pid);
    for (const [i, turn] of (await turns).entries()) {
      const trial = trials[i];
      expect([turn.text, roomsBooked(trial)], trial.provider).toEqual([done.text, [1, 2]]);
      expect(trial.entries("model.reply"), trial.provider).toHaveLength(2);
    }
  });

  test("each request extends the one before, and has its reasoning, whatever is replaced", async () => {
    const { app, logos, world } = system;
    const trials = providers.map(system.begin);

    /** Runs a turn in each session, and calls `disturb` while each is waiting for a tool. */
    async function turnWith(disturb, { runsAgain = false } = {}) {
      for (const { imitation, session } of trials) {
        const calls = [{ name: "put", args: { guest: session.id, hold: true, filler } }];
        const reasoning = `Store it first, in request ${imitation.exchanges.length}.`;
        imitation.replyWith({ reasoning, calls }, { ...done, reasoning: `${reasoning} Stored.` });
      }
      const runsBefore = world.runs.length;
      const turns = promptAll(trials, filler);
      await during(turns, world.run(runsBefore + trials.length));
      await disturb();
      if (runsAgain) await during(turns, world.run(runsBefore + 2 * trials.length));
      for (const run of world.runs) run.release();
      for (const [i, { usage }] of (await turns).entries()) {
        const { provider, exchanges } = trials[i];
        expectEachExtends(trials[i]);
        expect(exchanges.at(-1).reasoning, provider).toEqual(issuedIn(exchanges.slice(0, -1)));
        expectUsage(usage, exchanges.slice(-2), provider);
      }
    }

    await turnWith(() => app.kill("model"));
    await turnWith(() => app.killHarness(trials[0].session.id));
    await turnWith(() => app.kill("effects"), { runsAgain: true });
    await turnWith(() => logos.swap("hotel"));
    await logos.swap("effects");
    await turnWith(() => app.killAll(), { runsAgain: true });
    await turnWith(() => {});
    for (const { exchanges } of trials) expect(issuedIn(exchanges)).toHaveLength(12);
    await app.expectVerified();
  });
});
