// A session that is imported from an old mirror may have a call open that was answered long ago. Its
// plugin keeps a watermark only for recent callers, so the plugin's stream is read before such a call
// is sent again.
import { originOf, rootCallOf } from "../../../protocol/call-id.ts";
import type { PluginBody } from "../../../store/plugin/entries.ts";
import { readPages } from "../../../store/stream/read.ts";
import type { Entry, Transcript } from "../../../store/stream/transcript.ts";

/** Whether the plugin has let go of its record of this call, and so might run it a second time. */
export async function wasReleased(
  transcript: Transcript,
  plugin: string,
  call: string,
): Promise<boolean> {
  const { caller, seq } = originOf(call);
  let wasSeen = false;
  const pages = readPages<Entry<PluginBody>>(transcript, { kind: "plugin", name: plugin });
  for await (const page of pages) {
    for (const entry of page) {
      if ("call" in entry) wasSeen ||= rootCallOf(entry.call) === call;
      if (entry.type === "released" && entry.caller === caller && entry.upTo >= seq) return true;
      // A call that had not come when its session was removed has no record to lose.
      if (entry.type === "forgotten" && wasSeen && entry.callers.includes(caller)) return true;
    }
  }
  return false;
}
