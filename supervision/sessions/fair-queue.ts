// Decides which waiting session gets the next running slot, for `SessionAdmission`. Each owner has a
// line, in order of arrival, and the sessions with no owner share one. The owner with the fewest
// running sessions goes first, and owners with equally many take turns.

/** Beyond this many waiting sessions, only a short line may grow. */
const maxQueued = 10_000;
const shortLine = 100;
/** Beyond this many, no line may grow. */
const maxQueuedInAll = 2 * maxQueued;

type Owner = string | undefined;
type Place = "waiting" | "running";

export class FairQueue<Session> {
  readonly #places = new Map<Session, { owner: Owner; place: Place }>();
  /** The lines that are not empty, with the owner that has gone longest without a slot first. */
  readonly #lines = new Map<Owner, Set<Session>>();
  readonly #running = new Map<Owner, Set<Session>>();
  #size = 0;

  /** How many sessions are waiting. */
  get size(): number {
    return this.#size;
  }

  /** Says where a session is now. With no `place`, it is forgotten. A repeat changes nothing. */
  set(session: Session, owner: Owner, place: Place | undefined): void {
    const before = this.#places.get(session);
    if (before?.owner === owner && before?.place === place) return;
    if (before) this.#remove(session, before.owner, before.place);
    if (!place) return;
    const groups = place === "waiting" ? this.#lines : this.#running;
    groups.set(owner, (groups.get(owner) ?? new Set<Session>()).add(session));
    this.#places.set(session, { owner, place });
    if (place === "waiting") this.#size += 1;
  }

  /** Puts the waiting sessions in another order, as when they were found in adopted workers. */
  sort(compare: (a: Session, b: Session) => number): void {
    const waiting = [...this.#lines.values()].flatMap((line) => [...line]).sort(compare);
    this.#lines.clear();
    for (const session of waiting) {
      const owner = this.#places.get(session)?.owner;
      this.#lines.set(owner, (this.#lines.get(owner) ?? new Set<Session>()).add(session));
    }
  }

  /** Returns why no more of this owner's sessions may wait, if that is so. */
  refusalFor(owner: Owner): string | undefined {
    const own = this.#lines.get(owner)?.size ?? 0;
    const isFull = this.#size >= (own < shortLine ? maxQueuedInAll : maxQueued);
    if (!isFull) return undefined;
    const share = owner === undefined ? "" : `, of which ${own} are this owner's`;
    return `${this.#size} sessions are already waiting to run${share}.`;
  }

  /** Whether an owner may run one more session. `cap` does not limit the sessions with no owner. */
  isUnderCap(owner: Owner, cap: number): boolean {
    return owner === undefined || this.#countRunning(owner) < cap;
  }

  /** Returns the session to run next. Only owners that have a slot are passed over, so this is quick. */
  next(cap: number): Session | undefined {
    let [best, fewest]: [Set<Session> | undefined, number] = [undefined, Infinity];
    for (const [owner, line] of this.#lines) {
      const count = this.#countRunning(owner);
      if (count < fewest && this.isUnderCap(owner, cap)) [best, fewest] = [line, count];
      if (fewest === 0) break;
    }
    return best?.values().next().value;
  }

  /**
   * Returns the running sessions that must give up their slots when their turns end, because another
   * owner is waiting for one, or their own is over `cap`. A session with no owner never must.
   */
  toYield(cap: number): Session[] {
    const waiting: Owner[] = [];
    // Of any two owners that wait, one differs from a running session's.
    for (const owner of this.#lines.keys())
      if (this.isUnderCap(owner, cap) && waiting.push(owner) === 2) break;
    if (waiting.length === 0 && cap === Infinity) return [];
    return [...this.#running].flatMap(([owner, sessions]) =>
      owner !== undefined && (sessions.size > cap || waiting.some((other) => other !== owner))
        ? [...sessions]
        : [],
    );
  }

  #countRunning(owner: Owner): number {
    return this.#running.get(owner)?.size ?? 0;
  }

  #remove(session: Session, owner: Owner, place: Place): void {
    const groups = place === "waiting" ? this.#lines : this.#running;
    const group = groups.get(owner);
    group?.delete(session);
    if (group?.size === 0) groups.delete(owner);
    this.#places.delete(session);
    if (place === "waiting") this.#size -= 1;
    // An owner that has just had a slot goes behind those that began to wait during its turn.
    const line = place === "running" && this.#lines.get(owner);
    if (line && this.#lines.delete(owner)) this.#lines.set(owner, line);
  }
}
