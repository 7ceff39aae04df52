// Implements `ctx.files()`. A plugin reads the files from the session's transcript itself, so they never
// travel with a call.
import { LogosError } from "../../protocol/errors.ts";
import { infoOfFile, type PromptFile } from "../../store/session/conversation/files.ts";
import { loadSession } from "../../store/session/load.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import type { SessionFile } from "./definition.ts";

/** A sub-agent is given no files of its own, so its tools see those of the session that it works for. */
export async function filesOfSession(
  transcript: Transcript,
  session: string | undefined,
): Promise<SessionFile[]> {
  if (session === undefined) return [];
  const { files, parent } = await loadSession(transcript, session);
  const own = files.map((file) => ({
    ...infoOfFile(file),
    async read(): Promise<Uint8Array> {
      const entry = (await transcript.entry(sessionStream(session), file.seq)) as
        | { files?: PromptFile[] }
        | undefined;
      const { data } = entry?.files?.find(({ id }) => id === file.id) ?? {};
      if (data === undefined)
        throw new LogosError("unknown_session", `Session "${session}" was removed.`);
      return Buffer.from(data, "base64");
    },
  }));
  return [...(await filesOfSession(transcript, parent?.session || undefined)), ...own];
}
