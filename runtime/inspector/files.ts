// Finds a file of a prompt for the inspector's server. A view only names each file, so the content is
// read when the page asks for it, and is gone as soon as its session has been removed or erased.
import { streamNamePattern } from "../../protocol/names.ts";
import type { PromptFile } from "../../store/session/conversation/files.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";

/** The query has the `session`, the `seq` of the prompt's entry, and the file's `id`. */
export async function findFile(
  transcript: Transcript,
  query: URLSearchParams,
): Promise<PromptFile | undefined> {
  const [session, seq] = [query.get("session") ?? "", query.get("seq") ?? ""];
  if (!streamNamePattern.test(session) || !/^[1-9]\d{0,14}$/.test(seq)) return undefined;
  const entry = await transcript.entry(sessionStream(session), Number(seq));
  const known = entry as SessionEntry | undefined;
  if (!known || !("files" in known)) return undefined;
  return known.files?.find(({ id }) => id === query.get("id"));
}
