// Reads what a drill did from its transcripts, for `runDrill`: the calls to report, and whether
// anything is left to undo.
import type { ErrorCode } from "../../protocol/errors.ts";
import type { PluginBody } from "../../store/plugin/entries.ts";
import { PluginState } from "../../store/plugin/state.ts";
import type { SessionBody } from "../../store/session/entries.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import { entriesOf } from "../../supervision/faults/audit.ts";
import type { ExecutionCounter } from "../../supervision/faults/execution-counter.ts";
import type { DrilledSession } from "./report.ts";

/** The errors that come from Logos, and not from the tool. */
const losses: ErrorCode[] = ["outcome_unknown", "timeout", "provider_failed", "missing_need"];

/** Returns a session's calls, then its sub-agents', and reports the lost ones to `counter`. */
export async function drilledCallsOf(
  transcript: Transcript,
  session: string,
  counter: ExecutionCounter,
): Promise<DrilledSession["calls"]> {
  const stream = sessionStream(session);
  if (!(await transcript.has(stream))) return [];
  const requested = new Map<string, { at: number; call: DrilledSession["calls"][number] }>();
  const delegated: DrilledSession["calls"] = [];
  for (const entry of await entriesOf<SessionBody>(transcript, stream)) {
    if (entry.type === "agent.call")
      delegated.push(...(await drilledCallsOf(transcript, entry.session, counter)));
    if (entry.type === "tool.call") {
      requested.set(entry.call, { at: entry.at, call: { tool: entry.name, args: entry.args } });
    }
    const answered = entry.type === "tool.result" && requested.get(entry.call);
    if (!answered) continue;
    const { at, call } = answered;
    if ("result" in entry) call.result = entry.result;
    else call.error = entry.error;
    if (call.error && losses.includes(call.error.code))
      counter.recordLoss(entry.call, at, entry.at);
  }
  return [...[...requested.values()].map(({ call }) => call), ...delegated];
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
