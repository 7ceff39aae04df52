// A session that is imported from an old mirror may have a call open that was answered long ago. Its
// plugin keeps a watermark only for recent callers, so the plugin's stream is read before such a call
// is sent again.
import { originOf, rootCallOf } from "../../../protocol/call-id.ts";
import { mayBePastHorizon, type PluginEntry } from "../../../store/plugin/entries.ts";
import { digestOfCall } from "../../../store/plugin/erase.ts";
import { readPages } from "../../../store/stream/read.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";

/**
 * Returns what a plugin's stream shows of a call. `released` means that the plugin has dropped its
 * record of the call, or may have, and so might run it a second time. `at` is when the session
 * recorded the call.
 */
export async function traceOfCall(
  transcript: Transcript,
  plugin: string,
  { call, at }: { call: string; at: number },
): Promise<"released" | "recorded" | "none"> {
  const { caller, seq } = originOf(call);
  const digest = digestOfCall(call);
  let [wasSeen, mayBeDeleted] = [false, false];
  for await (const page of readPages<PluginEntry>(transcript, { kind: "plugin", name: plugin })) {
    for (const entry of page) {
      if ("call" in entry) wasSeen ||= rootCallOf(entry.call) === call;
      if (entry.type === "segment") mayBeDeleted = mayBePastHorizon(at, entry.at);
      if (entry.type === "snapshot") {
        const watermark = entry.watermarks?.find(([id]) => id === caller)?.[1] ?? -1;
        if (watermark >= seq) return "released";
        wasSeen ||= entry.held?.some(([id]) => rootCallOf(id) === call) ?? false;
        if (wasSeen || watermark >= 0) mayBeDeleted = false;
      }
      if (entry.type === "erased" && entry.digest === digest) return "released";
      if (entry.type === "released" && entry.caller === caller && entry.upTo >= seq)
        return "released";
      // If the plugin had not seen the call when it forgot the session, it has lost no record of it.
      if (entry.type === "forgotten" && wasSeen && entry.callers.includes(caller))
        return "released";
    }
  }
  if (mayBeDeleted) return "released";
  return wasSeen ? "recorded" : "none";
}
