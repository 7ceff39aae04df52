// A session that is imported from an old mirror may have a call open that was answered long ago. Its
// plugin keeps a watermark only for recent callers, so the plugin's stream is read before such a call
// is sent again.
import { originOf, rootCallOf } from "../../../protocol/call-id.ts";
import type { PluginBody } from "../../../store/plugin/entries.ts";
import { readPages } from "../../../store/stream/read.ts";
import type { Entry, Transcript } from "../../../store/stream/transcript.ts";

/** Whether the plugin has dropped its record of this call, and so might run it a second time. */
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
      // If the plugin had not seen the call when it forgot the session, it has lost no record of it.
      if (entry.type === "forgotten" && wasSeen && entry.callers.includes(caller)) return true;
    }
  }
  return false;
}
