// The part of `SessionState` that knows which requests were recorded, so that one which is sent again
// does not run twice. It holds only the newest. Whoever needs a sure answer about a request calls
// `keep`, and then `recallRequest`, which looks in the transcript if the request may have been evicted.
import { BoundedMap } from "../../../protocol/async/bounded-map.ts";
import type { SessionEntry, UndoBegin, UndoEnd } from "../entries.ts";
import { refusedTurn, type Turn, turnCancelled } from "./turn.ts";

/** An undo is unfinished until it has its `end`. */
export type Undo = Omit<UndoBegin, "type"> & { seq: number; end?: UndoEnd };

/** What became of a request. A `resume` that lifted a hold has nothing but its position. */
export interface RecordedRequest {
  /** The position of the entry that recorded the request. */
  seq: number;
  /** The digest of what was sent, if the request has a key. */
  digest?: string;
  /** The turn that the request began or acted on. */
  turn?: Turn;
  /** For a cancel that ended no turn, whether it found anything else to cancel. */
  found?: boolean;
  undo?: Undo;
}

export class RecentRequests {
  /** A request that was recorded at this position or before may no longer be in memory. */
  evictedUpTo = 0;
  /** The position of the last request. A checkpoint holds this, and none of the requests. */
  lastAt = 0;
  readonly #recent: BoundedMap<string, RecordedRequest>;
  readonly #kept = new Map<string, { users: number; recorded: RecordedRequest | undefined }>();

  constructor(limit: number) {
    this.#recent = new BoundedMap(limit, [], (_, { seq }) => {
      this.evictedUpTo = seq;
    });
  }

  get(request: string): RecordedRequest | undefined {
    return this.#recent.get(request) ?? this.#kept.get(request)?.recorded;
  }

  add(request: string, recorded: RecordedRequest): void {
    this.lastAt = recorded.seq;
    this.#recent.set(request, recorded);
    const kept = this.#kept.get(request);
    if (kept) kept.recorded = recorded;
  }

  /** Keeps a request in memory, whenever it is recorded, until the returned function is called. */
  keep(request: string): () => void {
    const kept = this.#kept.get(request) ?? { users: 0, recorded: this.#recent.get(request) };
    kept.users += 1;
    this.#kept.set(request, kept);
    return () => {
      kept.users -= 1;
      if (kept.users === 0) this.#kept.delete(request);
    };
  }

  /** Takes what was found in the transcript of a request that is being kept. */
  recall(request: string, recorded: RecordedRequest): void {
    const kept = this.#kept.get(request);
    if (kept) kept.recorded ??= recorded;
  }
}

/** Returns the requests that this entry records and settles by itself, with no turn or undo to follow. */
export function requestsSettledBy(entry: SessionEntry): [string, RecordedRequest][] {
  const { seq } = entry;
  switch (entry.type) {
    case "prompt.dropped":
      return [
        [
          entry.request,
          { seq, digest: entry.digest, turn: refusedTurn(entry.request, seq, entry.error) },
        ],
      ];
    case "cancel.seen":
      return [
        [entry.request, { seq, found: entry.found }],
        ...(entry.withdrew ?? []).map((request): [string, RecordedRequest] => [
          request,
          { seq, turn: refusedTurn(request, seq, turnCancelled) },
        ]),
      ];
    case "resumed":
      return entry.request ? [[entry.request, { seq }]] : [];
    default:
      return [];
  }
}

export function newUndo({ seq, request, to, plan, rewind }: UndoBegin & { seq: number }): Undo {
  return { seq, request, to, plan, rewind };
}
