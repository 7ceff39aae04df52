// Builds what a plugin's stream records of a call.
import { createHash } from "node:crypto";
import type { Request } from "../../../protocol/bus/bus.ts";
import { originOf } from "../../../protocol/call-id.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import type { CallInfo, Finished } from "../../../store/plugin/entries.ts";
import type { CompiledTool } from "../compile.ts";
import type { IncomingCall } from "../context.ts";

export function callInfoOf(
  { capability: { effect } }: CompiledTool,
  { request }: IncomingCall,
): CallInfo {
  const { id, name, session, owner } = request;
  return { call: id, tool: name, effect, session, owner, argsDigest: digestOfArgs(request) };
}

export function finishedEntry(
  tool: CompiledTool,
  incoming: IncomingCall,
  outcome: Outcome,
): Finished {
  return {
    type: "finished",
    ...callInfoOf(tool, incoming),
    failed: "error" in outcome || undefined,
  };
}

/** Hashes a nested call's arguments, which could differ when the tool that made it runs again. */
export function digestOfArgs({ id, args }: Request): string | undefined {
  if (originOf(id).depth === 0) return undefined;
  return createHash("sha256").update(JSON.stringify(args)).digest("hex").slice(0, 16);
}
