import type { ErrorCode } from "../../protocol/errors.ts";
import type { PluginBody } from "../../store/plugin/entries.ts";
import { PluginState } from "../../store/plugin/state.ts";
import type { SessionBody } from "../../store/session/entries.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import { entriesOf } from "../../supervision/faults/audit.ts";
import type { ExecutionCounter } from "../../supervision/faults/execution-counter.ts";
import type { DrilledSession } from "./report.ts";

/** Errors that the tool did not choose to give. */
const losses: ErrorCode[] = ["outcome_unknown", "timeout", "provider_failed", "missing_need"];

/** Reads a session's calls, then its sub-agents', and counts those that were lost. */
export async function drilledCallsOf(
  transcript: Transcript,
  session: string,
  tally: ExecutionCounter,
): Promise<DrilledSession["calls"]> {
  const stream = sessionStream(session);
  if (!(await transcript.has(stream))) return [];
  const asked = new Map<string, { at: number; call: DrilledSession["calls"][number] }>();
  const delegated: DrilledSession["calls"] = [];
  for (const entry of await entriesOf<SessionBody>(transcript, stream)) {
    if (entry.type === "agent.call")
      delegated.push(...(await drilledCallsOf(transcript, entry.session, tally)));
    if (entry.type === "tool.call") {
      asked.set(entry.call, { at: entry.at, call: { tool: entry.name, args: entry.args } });
    }
    const answered = entry.type === "tool.result" && asked.get(entry.call);
    if (!answered) continue;
    const { at, call } = answered;
    if ("result" in entry) call.result = entry.result;
    else call.error = entry.error;
    if (call.error && losses.includes(call.error.code)) tally.recordLoss(entry.call, at, entry.at);
  }
  return [...[...asked.values()].map(({ call }) => call), ...delegated];
}

export async function pluginsWithMountEffects(transcript: Transcript): Promise<string[]> {
  const names: string[] = [];
  for (const name of await transcript.list("plugin")) {
    if ((await new PluginState(name).replay(transcript)).mountEffects.size > 0) names.push(name);
  }
  return names;
}

/** Whether the home holds the only way to take back something that was done to the world. */
export async function hasInverses(transcript: Transcript): Promise<boolean> {
  for (const name of await transcript.list("plugin")) {
    const entries = await entriesOf<PluginBody>(transcript, { kind: "plugin", name });
    if (entries.some((entry) => "keys" in entry || "receipt" in entry)) return true;
  }
  return (await pluginsWithMountEffects(transcript)).length > 0;
}
