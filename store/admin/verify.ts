import { messageOf } from "../../protocol/errors.ts";
import { PluginFold } from "../plugin/state.ts";
import { emptySession } from "../session/load.ts";
import type { Fold } from "../stream/stream-state.ts";
import {
  describeStream,
  type Entry,
  everyStream,
  type Stream,
  type StreamKind,
  type Transcript,
} from "../stream/transcript.ts";
import { AssemblyFold } from "../system/assembly-state.ts";
import { EventFold } from "../system/event-state.ts";
import { CrossCheck } from "./cross-check.ts";

const folds: Record<StreamKind, (name: string) => Fold> = {
  session: emptySession,
  plugin: (name) => new PluginFold(name),
  assembly: (name) => new AssemblyFold(name),
  event: (name) => new EventFold(name),
};

export function foldFor({ kind, name }: Stream): Fold {
  return folds[kind](name);
}

/** Replays a stream from its start, then mends its mirror. Throws if an invariant is broken. */
export async function verify(
  transcript: Transcript,
  stream: Stream,
  show?: (entry: Entry) => void,
): Promise<{ entries: number; mirrorRebuilt: boolean }> {
  // In this order: if the table is what was damaged, the mirror is the copy to keep.
  const { position } = await foldFor(stream).catchUp(transcript, { show });
  return { entries: position, mirrorRebuilt: await transcript.mend(stream) };
}

export type Verdict = Stream &
  ({ ok: true; entries: number; mirrorRebuilt: boolean } | { ok: false; error: string });

/** Verifies each of `streams`, or with none given, every stream and all against each other. */
export async function verifyAll(transcript: Transcript, only?: Stream[]): Promise<Verdict[]> {
  const streams = only ?? (await everyStream(transcript));
  const crossCheck = new CrossCheck(transcript);
  const verdicts = new Map<string, Verdict>();
  for (const stream of streams) {
    const verdict = await crossCheck
      .include(stream, (show) => verify(transcript, stream, show))
      .then(
        (found): Verdict => ({ ...stream, ok: true, ...found }),
        (error): Verdict => ({ ...stream, ok: false, error: messageOf(error) }),
      );
    verdicts.set(describeStream(stream), verdict);
  }
  for (const { stream, message } of only ? [] : await crossCheck.findings(streams))
    verdicts.set(describeStream(stream), { ...stream, ok: false, error: message });
  return [...verdicts.values()];
}
