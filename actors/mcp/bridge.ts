import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, type Json, type JsonObject } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { type McpOptions, serverStartMs } from "../../store/assembly-fold.ts";
import { isMcpResult, outcomeText } from "../../store/shown-result.ts";
import type { BackEnd, CompiledPlugin, CompiledTool } from "../plugin/compile.ts";
import type { ToolContext } from "../plugin/definition.ts";
import { FailedAfterChange } from "../plugin/invoke.ts";
import { HttpLink } from "./http-link.ts";
import { type Asking, isAnswer, type Link, type Reachable } from "./link.ts";
import { type Listed, listTools } from "./listing.ts";
import { Replay, type ReplayState } from "./replay.ts";
import { StdioLink } from "./stdio-link.ts";

/** A server that announces changes without end is listed no more often than this. */
const relistMs = 250;
/** How long a call's result waits for the list that the call changed. */
const freshListMs = 1000;

/** Makes a plugin of an MCP server. `stopHelpers` kills every process that this one has started. */
export async function openBridge(
  name: string,
  options: McpOptions,
  server: Reachable,
  stopHelpers: () => Promise<void>,
): Promise<CompiledPlugin> {
  const bridge = new Bridge(name, options, server, stopHelpers);
  await bridge.start();
  const empty: ReplayState = Object.freeze({ calls: Object.freeze([]) as never });
  return {
    needs: [],
    initialState: empty,
    chart: undefined,
    perSession: false,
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
  onRevision = (): void => {};
  readonly #name: string;
  readonly #options: McpOptions;
  readonly #link: StdioLink | HttpLink;
  readonly #replay: Replay | undefined;
  #stale = false;
  #listing: Promise<void> | undefined;
  #listedAt = -Infinity;

  constructor(
    name: string,
    options: McpOptions,
    server: Reachable,
    stopHelpers: () => Promise<void>,
  ) {
    const changed = (): void => this.#relist();
    const link =
      "url" in server
        ? new HttpLink(server, options.transport === "sse", changed)
        : new StdioLink(server, changed, stopHelpers);
    this.#name = name;
    this.#options = options;
    this.#link = link;
    if (options.restore && link instanceof StdioLink) {
      const call = (tool: string, args: JsonObject): Promise<Outcome> =>
        callTool(link, tool, args, { repeatable: false });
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
      throw error instanceof LogosError
        ? error
        : new LogosError("provider_failed", `The server refused to begin: ${messageOf(error)}`);
    });
    this.#listing = undefined;
    if (this.#stale) this.#relist();
  }

  async open(state: () => Json): Promise<void> {
    await this.#replay?.open(state);
  }

  close(): Promise<void> {
    return this.#link.close();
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
    if (this.#options.sandboxEnabled)
      warnings.push('has "sandboxEnabled", but Logos runs it with no sandbox.');
    const offer = (): unknown => [
      this.warnings,
      [...this.tools.values()].map(({ capability }) => capability),
    ];
    const before = offer();
    this.warnings = warnings;
    this.tools.clear();
    for (const tool of listed) this.tools.set(tool.capability.name, this.#compile(tool));
    if (!isDeepStrictEqual(before, offer())) this.onRevision();
  }

  #compile(tool: Listed): CompiledTool {
    const { capability, ownArgs } = tool;
    return {
      capability,
      // The server is the judge of its own schema.
      async parse(args) {
        if (isObject(args)) return ownArgs(args);
        throw new LogosError(
          "invalid_arguments",
          `Wrong arguments for ${capability.name}: expected an object`,
        );
      },
      definition: { run: (args, ctx) => this.#run(tool, args, ctx) },
    };
  }

  async #run(
    { capability: { effect }, ownName, mirrored, reader }: Listed,
    args: JsonObject,
    ctx: ToolContext,
  ): Promise<unknown> {
    const { signal, key: id } = ctx;
    const replay = this.#replay;
    await replay?.level(effect === "state").catch((error) => {
      // The next life replays before it goes online, and so is shown as failed if this comes again.
      console.error(messageOf(error));
      process.exit(1);
    });
    signal.throwIfAborted();
    const unrecorded = <T>(sending: Promise<T>): Promise<T> => replay?.beside(sending) ?? sending;
    if (reader) return unrecorded(reader(this.#link, args, signal));
    const asking: Asking = {
      signal,
      repeatable: effect === "read" || effect === "idempotent",
      mirrored,
      onprogress: ({ progress, total, message }) => ctx.progress({ progress, total, message }),
    };
    const send = async (): Promise<Outcome> => {
      const outcome = await callTool(this.#link, ownName, args, asking);
      // So that the model's next step is offered the tools that this call has added.
      if (this.#listing) await Promise.race([this.#listing, sleep(freshListMs)]);
      return outcome;
    };
    const [outcome, recorded] =
      replay && effect === "state"
        ? await replay.apply({ id, name: ownName, args }, send)
        : [await unrecorded(send())];
    if (recorded) (ctx.state as ReplayState).calls.push(recorded);
    if ("result" in outcome) return outcome.result;
    const error = new Error(outcome.error.message);
    // It may have changed the server before it failed, so it is replayed like any other.
    if (recorded) return new FailedAfterChange(error);
    throw error;
  }
}

/** Resolves if the server answered, even with an error. */
async function callTool(
  link: Link,
  name: string,
  args: JsonObject,
  asking: Asking,
): Promise<Outcome> {
  const failure = (message: string): Outcome => ({
    error: { code: "tool_failed", message: messageOf(message) },
  });
  let answer: JsonObject;
  try {
    answer = await link.request("tools/call", { name, arguments: args }, asking);
  } catch (error) {
    if (isAnswer(error)) return failure(error.message);
    throw error;
  }
  const { isError, structuredContent, content = answer.toolResult ?? [] } = answer;
  const blocks = isMcpResult({ content })
    ? content
    : [{ type: "text", text: outcomeText({ result: content }) }];
  const result = { content: blocks, ...(structuredContent != null && { structuredContent }) };
  return isError === true ? failure(outcomeText({ result }) || "it gave no reason") : { result };
}
