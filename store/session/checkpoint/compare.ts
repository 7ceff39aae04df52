// Compares a session's checkpoint with the replay of its entries, for `logos verify`. A checkpoint
// that no load would use is passed over. One that would be used, and is wrong, is reported.
import { isDeepStrictEqual } from "node:util";
import { LogosError } from "../../../protocol/errors.ts";
import type { Transcript } from "../../stream/transcript.ts";
import type { SessionState } from "../state.ts";
import { readCheckpoint, readConversation } from "./format.ts";

/** The error for a checkpoint that differs from its entries. Replacing or deleting it repairs that. */
export class CheckpointDiffers extends LogosError {
  constructor(session: string, seq: number) {
    const found = `The checkpoint of session "${session}" differs from the replay of its first ${seq} entries`;
    super("bad_transcript", `${found}. It is only a cache of them, and can be discarded.`);
  }
}

/** Returns a function to call after each entry that `state` applies. It throws `CheckpointDiffers`. */
export async function checkpointComparer(
  transcript: Transcript,
  state: SessionState,
): Promise<() => void> {
  const { stream } = state;
  const checkpoint = await readCheckpoint(transcript, stream);
  const messages =
    checkpoint && (await readConversation(transcript, stream, checkpoint.conversation));
  const isSame = (replayed: unknown, stored: unknown): boolean =>
    isDeepStrictEqual(JSON.parse(JSON.stringify(replayed)), stored);
  return () => {
    if (state.position !== checkpoint?.entry.seq) return;
    const agrees =
      isSame(state.save(), checkpoint.state) &&
      (!messages || isSame(state.calls.projection.messagesFrom(0), messages()));
    if (!agrees) throw new CheckpointDiffers(stream.name, state.position);
  };
}
