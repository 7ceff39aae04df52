// A plugin's hooks, as their author sees them. `Context` is the `ctx` that a tool would be given.

import type { Json } from "../../../protocol/json.ts";
import type { FileInfo } from "../../../store/session/conversation/files.ts";

// biome-ignore lint/suspicious/noExplicitAny: a hook sees the calls of tools that it knows nothing of.
type Untyped = any;

// biome-ignore lint/suspicious/noConfusingVoidType: a function with no `return` must be accepted.
type OrNothing<Verdict> = Verdict | { deny: string } | void | null;

/** Returning nothing allows. */
type Returns<Verdict> = OrNothing<Verdict> | Promise<OrNothing<Verdict>>;

/** Only a text file has `text`. */
type HookFile = FileInfo & { text?: string };

type HookCall = { tool: string; args: Record<string, Untyped> };

export interface Hooks<Context> {
  /**
   * Sees each prompt before anything is recorded, and may return other `text`, `fields` or `files`. It
   * cannot change the state, and may run twice. `fields` are whatever else a prompt that was sent as an event carries.
   */
  beforePrompt?(
    prompt: { text: string; files: HookFile[]; fields: Record<string, Untyped> },
    ctx: Context,
  ): Returns<{ text?: string; fields?: object; files?: HookFile[] }>;
  /**
   * Sees each call before it is sent, and may return other `args`, or `ask` for approval within
   * `timeoutMs`. A call that is shown again because a person has changed or delayed it is `approved`.
   */
  beforeTool?(
    call: HookCall & { approved: boolean },
    ctx: Context,
  ): Returns<{ args?: object; ask?: string | true; timeoutMs?: number }>;
  /** Sees each result before the session records it. If `isError`, `result` is the error's message. */
  afterTool?(
    call: HookCall & { result: Untyped; isError: boolean },
    ctx: Context,
  ): Returns<{ result: unknown }>;
  /** Sees each of the model's replies that has text, before it is recorded or shown. */
  afterReply?(
    reply: { text: string; calls: { tool: string; args: Json }[] },
    ctx: Context,
  ): Returns<{ text: string }>;
  /** How long each hook may take, with any restarts, before it denies. The default is 30,000 ms. */
  timeoutMs?: number;
}
