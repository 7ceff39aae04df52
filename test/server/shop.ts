// The system that the server's tests share: a shop whose tools act on the test's world, a model provider on
// loopback that streams, and a `logos serve` with a key for each kind of caller.
import { randomUUID } from "node:crypto";
import { EventEmitter, once } from "node:events";
import { onTestFinished } from "vitest";
import {
  callDelta,
  delta,
  finish,
  openStream,
  refusal,
  sse,
  startModelServer,
} from "../support/model-server.ts";
import { sharedByFile } from "../support/per-file.ts";
import { Project, pluginText } from "../support/project.ts";
import { openWorld } from "../support/world.ts";
import { serve } from "./serving.ts";

export const shopFiles = {
  "shop.js": pluginText(`scope: "session", state: { items: 0 }, tools: {
    send: { run: (args, ctx) => visit("send", args, ctx) },
    refund: { approval: true, run: (args, ctx) => visit("refund", args, ctx) },
    charge: { run: (args, ctx) => visit("charge", args, ctx), compensate: (args, _, ctx) => visit("repay", args, ctx) },
    add: { effect: "state", run: (_, ctx) => ++ctx.state.items },
    whoami: { effect: "read", run: (_, { owner, metadata }) => ({ owner, metadata }) },
    crash: { effect: "read", run: () => fs.readFileSync(process.cwd() + "/missing.txt") },
  }`),
};

export const keyOf = (name) => `${name}-0123456789abcdef`;

const callers = {
  ann: {},
  bob: {},
  pro: { metadata: { plan: "pro" } },
  self: { roles: ["trusted"] },
  desk: { roles: ["approver"] },
  prometheus: { roles: ["monitor"] },
  ops: { roles: ["operator"] },
};

export const shopServer = {
  auth: {
    keys: Object.fromEntries(
      Object.entries(callers).map(([name, rest]) => [name, { key: keyOf(name), ...rest }]),
    ),
  },
  roles: { trusted: ["approve", "undo"] },
  limits: { requestsPerMinute: 100_000, turns: 100 },
};

/** Returns a prompt that has the model make these calls, one to a round. It then pauses if `pause` is set. */
export const order = (calls, more = {}) => JSON.stringify({ calls, ...more });

const textIn = ({ content }) =>
  typeof content === "string"
    ? content
    : content.map((part) => part.text ?? `<${part.type}>`).join("");

/**
 * Starts the model. Its last reply of a turn counts the user's messages that it was shown, and gives the last
 * result. With `pause`, it stops in mid-reply until the test lets it go on. With `vary`, no two begin alike.
 */
export async function startShopModel() {
  const provider = await startModelServer();
  const pauses = new EventEmitter();
  let attempts = 0;
  provider.replyBy(({ messages }) => (response) => {
    const asked = messages.filter(
      (each) => each.role === "user" && !/^\[Logos\]/.test(textIn(each)),
    );
    const turn = messages.slice(messages.lastIndexOf(asked.at(-1)));
    const {
      calls = [],
      pause,
      vary,
      fail,
    } = JSON.parse(/\{.*\}/.exec(textIn(turn[0]))?.[0] ?? "{}");
    if (fail) return refusal(401, `No key in ${process.cwd()}/.env`)(response);
    const round = turn.filter(({ role }) => role === "assistant").length;
    const say = (text) => sse(delta({ content: text }));
    if (calls[round]) {
      const [name, args = {}] = calls[round];
      openStream(say(`Calling ${name}.`))(response);
      return response.end(
        sse(callDelta(0, `c${messages.length}`, name, JSON.stringify(args))) + finish("tool_calls"),
      );
    }
    const result = turn.at(-1).role === "tool" ? ` ${turn.at(-1).content}` : "";
    openStream(
      sse(delta({ reasoning_content: "Hm." })) + say(vary ? `Try ${++attempts}: ` : "Done: "),
    )(response);
    const goOn = () =>
      response.end(
        say(`message ${asked.length}.${result}`) +
          finish("stop", { prompt_tokens: 7, completion_tokens: 3 }),
      );
    if (!pause || !pauses.emit("pause", goOn)) goOn();
  });
  return {
    ...provider,
    /** Resolves once a reply has paused, to the function that lets it go on. A reply pauses only for this. */
    paused: async () => (await once(pauses, "pause"))[0],
  };
}

/** Returns a function that gives each test of a file the same shop. `config` adds to or replaces its keys. */
export function sharedShop(config = {}, files = {}) {
  const shop = sharedByFile(
    async () => {
      const [world, model] = await Promise.all([openWorld(), startShopModel()]);
      const plugins = { shop: { path: "shop.js", env: world.env } };
      const supervision = { maxRestarts: 1000 };
      const app = new Project(
        {
          model: model.model(undefined, { images: true }),
          plugins,
          supervision,
          server: shopServer,
          ...config,
        },
        { ...shopFiles, ...files },
      );
      const logos = await app.start();
      const server = await serve(app);
      const as = Object.fromEntries(
        Object.keys(callers).map((name) => [name, server.as(keyOf(name))]),
      );
      return { world, model, app, logos, server, ...as };
    },
    async ({ world, model, app }) => {
      world.close();
      model.close();
      await app.remove();
    },
  );
  return async () => {
    const opened = await shop();
    const { world } = opened;
    onTestFinished(() => {
      for (const run of world.runs.splice(0)) run.release();
    });
    return { ...opened, name: randomUUID(), effects: () => world.runs.map(({ tool }) => tool) };
  };
}

/** Creates a session over HTTP, and returns its path. */
export async function newSession(caller, body = {}) {
  return `/v1/sessions/${(await caller.post("/v1/sessions", body)).body.id}`;
}

export const png =
  "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg==";
