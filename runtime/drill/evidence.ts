// Reads what a drill did from its transcripts, for `runDrill`: the calls that were lost, and whether
// anything is left to undo.
import type { ErrorCode } from "../../protocol/errors.ts";
import type { PluginBody } from "../../store/plugin/entries.ts";
import { PluginState } from "../../store/plugin/state.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { entriesOf } from "../../supervision/faults/audit.ts";
import type { ExecutionCounter } from "../../supervision/faults/execution-counter.ts";
import type { TracedCall } from "../steps/trace.ts";

/** The errors that come from Logos, and not from the tool. */
const losses: ErrorCode[] = ["outcome_unknown", "timeout", "provider_failed", "missing_need"];

export function recordLosses(calls: TracedCall[], counter: ExecutionCounter): void {
  for (const { call, at, end, unknownAt } of calls)
    if (unknownAt !== undefined) counter.recordLoss(call, at, unknownAt);
    else if (end && "error" in end && losses.includes(end.error.code))
      counter.recordLoss(call, at, end.at);
}

export async function pluginsWithMountEffects(transcript: Transcript): Promise<string[]> {
  const names: string[] = [];
  for (const name of await transcript.list("plugin")) {
    if ((await new PluginState(name).replay(transcript)).mountEffects.size > 0) names.push(name);
  }
  return names;
}

/** Returns whether the home has the only way to undo something that the drill did outside it. */
export async function hasInverses(transcript: Transcript): Promise<boolean> {
  for (const name of await transcript.list("plugin")) {
    const entries = await entriesOf<PluginBody>(transcript, { kind: "plugin", name });
    if (entries.some((entry) => "keys" in entry || "receipt" in entry)) return true;
  }
  return (await pluginsWithMountEffects(transcript)).length > 0;
}
