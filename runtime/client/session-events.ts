import type { Bus } from "../../protocol/bus/bus.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import { SessionFollower } from "../../store/session/follow.ts";
import { TurnTracker } from "../../store/session/requests/turn-tracker.ts";
import { readPages } from "../../store/stream/read.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import type { EventOptions } from "../api/types.ts";
import { eventOf, type SessionEvent } from "../render/events.ts";

/** Implements `session.events()`. It reads only when asked to, so a slow reader delays nobody. */
export async function* eventsOf(
  { bus, transcript, session }: { bus: Bus; transcript: Transcript; session: string },
  { after = 0, signal, follow = true }: EventOptions,
): AsyncGenerator<SessionEvent, void> {
  const stream = sessionStream(session);
  const end = (await transcript.last(stream))?.seq ?? 0;
  if (!Number.isSafeInteger(after) || after < 0 || after > end) {
    throw new LogosError("bad_usage", `"after" must be a position in the log, from 0 to ${end}.`);
  }
  if (signal?.aborted) return;
  const turns = await TurnTracker.after(transcript, stream, after);
  const follower = follow ? new SessionFollower(bus, session) : undefined;
  const createdAt = async (): Promise<number | undefined> =>
    (await transcript.entry(stream, 1))?.at;
  let created = await createdAt();
  // A new session may have taken the id, and its entries must not be given as this one's.
  const assertSameSession = async (): Promise<void> => {
    const now = await createdAt();
    created ??= now;
    if (now !== created)
      throw new LogosError("unknown_session", `Session "${session}" was removed.`);
  };
  let position = after;
  try {
    do {
      const from = position;
      for await (const page of readPages<SessionEntry>(transcript, stream, position)) {
        await assertSameSession();
        for (const entry of page) {
          if (signal?.aborted) return;
          position = entry.seq;
          const event = eventOf(entry, turns.take(entry));
          if (event) yield event;
        }
      }
      if (position === from) await assertSameSession();
    } while (await follower?.next(signal));
  } finally {
    follower?.close();
  }
}
