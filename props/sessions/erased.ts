// The invariant that an erased session leaves no trace. `play.ts` checks it once the system has come
// to rest, by searching all that is on the disk for the unique ids of the erased sessions.
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { lastErasure } from "../../store/system/removals.ts";
import type { PlayDeps } from "./clients.ts";
import { rootOf, Violation } from "./evidence.ts";
import { History } from "./history.ts";

const invariant = "an erased session leaves no trace";
/** Longer than the supervisor waits, in all, before it tries again after a step's errors of the disk. */
const longestRetryMs = 80_000;

export async function checkErasures({ env, evidence }: PlayDeps): Promise<void> {
  const { machine } = env;
  const history = new History(evidence);
  const erasures = history
    .requests(undefined, "remove")
    .filter(({ request }) => "erase" in request && request.erase);
  if (erasures.length === 0) return;
  machine.progress(2 * longestRetryMs);
  const transcript = new SqliteTranscript("");
  for (const since = machine.now; (await lastErasure(transcript))?.unfinished; ) {
    if (machine.now - since > longestRetryMs) throw new Violation(invariant, "nobody finishes it");
    await env.wait(20 + (machine.now - since) / 4);
  }
  // A copy has its original's entries, and one that was imported sends calls under its original's ids.
  const hasCopy = history.requests(undefined, "import").length > 0;
  const places = [...machine.disk.streams]
    .filter(([key]) => !key.startsWith("session/") && !(hasCopy && key.startsWith("plugin/")))
    .map(([key, { lines, attachments, checkpoint }]) => [
      key,
      [lines, ...attachments, checkpoint].join(),
    ]);
  for (const erasure of erasures) {
    const { session, asked, answered, error } = erasure;
    const removedIt = history.removals(session).some((at) => at > asked);
    // An erasure with no answer has begun if nothing else can have removed the session.
    const wasBegun = removedIt && history.acting(session, ["remove"], asked, Infinity).length === 1;
    if (answered === Infinity ? !wasBegun : error) continue;
    for (const { at, stream, entry } of evidence.log) {
      if (at > asked || rootOf(stream) !== session || !entry || !("id" in entry)) continue;
      const [place] = places.find(([, text]) => text?.includes(entry.id)) ?? [];
      if (place) throw new Violation(invariant, `${place} has ${entry.id}, the id of "${stream}"`);
    }
  }
}
