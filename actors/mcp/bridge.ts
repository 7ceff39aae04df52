// Presents an MCP server as a plugin, so that its calls are recorded and recovered like any
// other's. The bridge keeps the list of tools current, and sends each call over a `ServerLink`.
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { Listeners } from "../../protocol/async/listeners.ts";
import { outcomeUnknown } from "../../protocol/calls/outcomes.ts";
import { hasCode, LogosError, messageOf, toError } from "../../protocol/errors.ts";
import { isObject, type Json, type JsonObject } from "../../protocol/json.ts";
import type { Effect, Outcome } from "../../protocol/messages.ts";
import { maskSecrets } from "../../protocol/text/secrets.ts";
import { isMcpResult, outcomeText } from "../../store/session/conversation/tool-result-view.ts";
import { type McpOptions, serverStartMs } from "../../store/system/assembly-state.ts";
import { FailedAfterChange } from "../plugin/calls/invoke.ts";
import type { BackEnd, CompiledPlugin, CompiledTool, QueueRules } from "../plugin/compile.ts";
import type { ToolContext } from "../plugin/definition.ts";
import { HttpLink } from "./http/http-link.ts";
import { listingAddress, OwnerLinks } from "./http/owner-links.ts";
import { lateAnswerTo } from "./late-answers.ts";
import { isAnswer, type SendOptions, type ServerLink, type ServerSpec } from "./link.ts";
import { type ListedTool, listTools } from "./listing.ts";
import { markLongIntegers } from "./long-integers.ts";
import { Replay, type ReplayState } from "./replay.ts";
import { isUnreadable } from "./server-messages.ts";
import { StdioLink } from "./stdio/stdio-link.ts";

/** A server that announces changes without end is listed no more often than this. */
const relistMs = 250;
/** How long a call's result waits for the list that the call changed. */
const freshListMs = 1000;

/** Makes a plugin of an MCP server. `stopHelpers` kills every process that this one has started. */
export async function openBridge(
  name: string,
  options: McpOptions,
  server: ServerSpec,
  stopHelpers: () => Promise<void>,
): Promise<CompiledPlugin> {
  const bridge = new Bridge(name, options, server, stopHelpers);
  await bridge.start();
  const empty: ReplayState = Object.freeze({ calls: Object.freeze([]) as never });
  return {
    needs: [],
    initialState: empty,
    chart: undefined,
    scope: "plugin",
    version: options.generation ?? 1,
    migrate: () => empty,
    mount: new Map(),
    tools: bridge.tools,
    backEnd: bridge,
  };
}

class Bridge implements BackEnd {
  readonly tools = new Map<string, CompiledTool>();
  warnings: string[] = [];
  readonly revisions = new Listeners();
  readonly #name: string;
  readonly #options: McpOptions;
  readonly #link: StdioLink | HttpLink;
  /** Set if calls take their owners' secrets, in which case `#link` only lists the tools. */
  readonly #ownerLinks: OwnerLinks | undefined;
  readonly #secrets: ServerSpec["secrets"];
  readonly #replay: Replay | undefined;
  /** The input schemas, by the server's own names for its tools. */
  #schemas = new Map<string, JsonObject>();
  #stale = false;
  #listing: Promise<void> | undefined;
  #listedAt = -Infinity;

  constructor(
    name: string,
    options: McpOptions,
    server: ServerSpec,
    stopHelpers: () => Promise<void>,
  ) {
    const changed = (): void => this.#relist();
    const isSse = options.transport === "sse";
    const link =
      "url" in server
        ? new HttpLink(listingAddress(server), isSse, changed)
        : new StdioLink(server, changed, stopHelpers);
    this.#name = name;
    this.#options = options;
    this.#link = link;
    this.#secrets = server.secrets;
    if ("url" in server && server.ownerSecrets)
      this.#ownerLinks = new OwnerLinks(server, server.ownerSecrets, isSse);
    if (options.restore && link instanceof StdioLink) {
      const call = (tool: string, args: JsonObject): Promise<Outcome> =>
        callTool(link, tool, this.#forServer(tool, args), { repeatable: false }, "state");
      this.#replay = new Replay(
        call,
        () => link.restart(),
        options.startTimeoutMs ?? serverStartMs,
      );
    }
  }

  async start(): Promise<void> {
    this.#listing = this.#link.start().then(() => this.#list());
    await this.#listing.catch((error) => {
      const { code, message } =
        error instanceof LogosError
          ? error
          : new LogosError("provider_failed", `The server refused to begin: ${messageOf(error)}`);
      // A server that never starts reports no warnings, and an ignored key may be why it did not.
      const notes = ignoredKeyWarnings(this.#options).map((warning) => `\nIt ${warning}`);
      throw new LogosError(code, message + notes.join(""));
    });
    this.#listing = undefined;
    if (this.#stale) this.#relist();
  }

  async open(state: () => Json): Promise<void> {
    await this.#replay?.open(state);
  }

  async close(): Promise<void> {
    await Promise.all([this.#link.close(), this.#ownerLinks?.close()]);
  }

  #withLink<T>(owner: string | undefined, work: (link: ServerLink) => Promise<T>): Promise<T> {
    return this.#ownerLinks ? this.#ownerLinks.use(owner, work) : work(this.#link);
  }

  #relist(): void {
    this.#stale = true;
    this.#listing ??= (async () => {
      while (this.#stale) {
        await sleep(Math.max(0, this.#listedAt + relistMs - performance.now()));
        this.#listedAt = performance.now();
        await this.#list().catch((error) =>
          console.error(`Its tools could not be listed again: ${messageOf(error)}`),
        );
      }
      this.#listing = undefined;
    })();
  }

  async #list(): Promise<void> {
    this.#stale = false;
    const { listed, warnings } = await listTools(this.#name, this.#options, this.#link);
    warnings.push(...ignoredKeyWarnings(this.#options));
    const offer = (): unknown => [
      this.warnings,
      [...this.tools.values()].map(({ capability }) => capability),
    ];
    const before = offer();
    this.warnings = warnings.map((warning) => maskSecrets(warning, this.#secrets));
    this.#schemas = new Map(listed.map(({ ownName, ownSchema }) => [ownName, ownSchema]));
    this.tools.clear();
    for (const tool of listed) this.tools.set(tool.capability.name, this.#compile(tool));
    if (!isDeepStrictEqual(before, offer())) this.revisions.fire();
  }

  #compile(tool: ListedTool): CompiledTool {
    const { capability, ownArgs } = tool;
    return {
      capability,
      // Only check for an object. The server validates the arguments against its own schema.
      async parse(args) {
        if (isObject(args)) return ownArgs(args);
        throw new LogosError(
          "invalid_arguments",
          `Wrong arguments for ${capability.name}: expected an object`,
        );
      },
      definition: {
        run: (args, ctx) =>
          this.#withLink(ctx.owner, (link) => this.#run(link, tool, args, ctx)).catch((error) =>
            this.#throwMasked(error),
          ),
      },
      queue: capability.effect === "read" ? undefined : this.#queueRules(tool),
    };
  }

  /**
   * Few stdio servers lock what they change, since they expect one client, so all calls share one
   * queue. An HTTP server expects many, so each session has its own.
   */
  #queueRules({ capability: { effect } }: ListedTool): QueueRules {
    const link = this.#link;
    return {
      queueOf: ({ id, session }) => (link instanceof HttpLink ? (session ?? id) : "server"),
      limit: this.#options.maxConcurrentWrites ?? 1,
      ready: async (signal, { owner }) => {
        await this.#synchroniseReplay(false);
        const repeatable = effect === "idempotent";
        await this.#withLink(owner, (used) => used.ready({ signal, repeatable })).catch((error) =>
          this.#throwMasked(error),
        );
      },
      onEnd: (call) => this.#replay?.onEnd(call),
    };
  }

  #forServer(tool: string, args: JsonObject): JsonObject {
    return markLongIntegers(args, this.#schemas.get(tool) ?? {});
  }

  async #synchroniseReplay(changes: boolean): Promise<void> {
    await this.#replay?.synchronise(changes).catch((error) => {
      // Exit, because the next incarnation replays before it goes online. If the replay fails there
      // too, the plugin is shown as failed.
      console.error(messageOf(error));
      process.exit(1);
    });
  }

  /**
   * Masks secrets, because a call's error is stored for good and servers often quote a refused key.
   */
  #throwMasked(error: unknown): never {
    const message = maskSecrets(messageOf(error), this.#secrets);
    throw hasCode(error, "outcome_unknown")
      ? new LogosError(error.code, message)
      : new Error(message);
  }

  async #run(
    link: ServerLink,
    { capability: { effect }, ownName, mirrored, reader }: ListedTool,
    args: JsonObject,
    ctx: ToolContext,
  ): Promise<unknown> {
    const { signal, key: id } = ctx;
    const replay = this.#replay;
    await this.#synchroniseReplay(effect === "state");
    signal.throwIfAborted();
    const unrecorded = <T>(sending: Promise<T>): Promise<T> =>
      replay?.trackUnrecorded(sending) ?? sending;
    if (reader) return unrecorded(reader(link, args, signal));
    const sendOptions: SendOptions = {
      signal,
      repeatable: effect === "read" || effect === "idempotent",
      mirrored,
      onprogress: ({ progress, total, message }) => ctx.progress({ progress, total, message }),
    };
    const send = async (): Promise<Outcome> => {
      const outcome = await callTool(
        link,
        ownName,
        this.#forServer(ownName, args),
        sendOptions,
        effect,
      );
      // Wait for a listing in progress, so the model's next step sees the tools that this call
      // added.
      if (this.#listing) await Promise.race([this.#listing, sleep(freshListMs)]);
      return outcome;
    };
    const [outcome, recorded] =
      replay && effect === "state"
        ? await replay.apply({ id, name: ownName, args }, send)
        : [await unrecorded(send())];
    if (recorded) (ctx.state as ReplayState).calls.push(recorded);
    if ("result" in outcome) return outcome.result;
    const error = new Error(maskSecrets(outcome.error.message, this.#secrets));
    // The call may have changed the server before it failed, so it is replayed like any other.
    if (recorded) return new FailedAfterChange(error);
    throw error;
  }
}

function ignoredKeyWarnings({ sandboxEnabled, ignoredKeys = [] }: McpOptions): string[] {
  return [...(sandboxEnabled ? ["sandboxEnabled"] : []), ...ignoredKeys].map((key) => {
    if (/sandbox/i.test(key)) return `has "${key}", but Logos runs it with no sandbox.`;
    const advice = /tools/i.test(key)
      ? 'Choose its tools with "tools".'
      : 'Use `logos login` and "signIn", or give any credentials in "headers" or "env".';
    return `has "${key}", which Logos does not act on. ${advice}`;
  });
}

/** Resolves if the server answered, even with an error, and rejects otherwise. */
async function callTool(
  link: ServerLink,
  name: string,
  args: JsonObject,
  sendOptions: SendOptions,
  effect: Effect,
): Promise<Outcome> {
  const failure = (message: string): Outcome => ({
    error: { code: "tool_failed", message: messageOf(message) },
  });
  let answer: JsonObject;
  try {
    answer = await link.request("tools/call", { name, arguments: args }, sendOptions);
  } catch (error) {
    if (effect === "outward" && isUnreadable(error))
      throw toError(outcomeUnknown(`The server was sent the call, but ${error.message}.`));
    if (isAnswer(error)) return failure(error.message);
    // The server may ignore the cancellation and go on, so the call blocks the queue for a while. A
    // `state` call need not, because its server is replaced before the next call.
    const mayBeWorking = sendOptions.signal?.aborted && effect !== "read" && effect !== "state";
    const late = mayBeWorking && (await lateAnswerTo(args));
    if (!late) throw error;
    answer = late;
  }
  const { isError, structuredContent, content = answer.toolResult ?? [] } = answer;
  const blocks = isMcpResult({ content })
    ? content
    : [{ type: "text", text: outcomeText({ result: content }) }];
  const result = { content: blocks, ...(structuredContent != null && { structuredContent }) };
  return isError === true ? failure(outcomeText({ result }) || "it gave no reason") : { result };
}
