// Limits what each owner can ask of one server. The counts are kept in memory, and losing them loses nothing.
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import type { Logos } from "../api/types.ts";
import type { HandlerConfig } from "../config/server.ts";
import type { Principal } from "../http/auth/authenticator.ts";
import { Refusal } from "../http/problem.ts";

type Limits = HandlerConfig["limits"];

/** `requests` are under way. `mayRun` is set once a request has left while its turn could still be running. */
type BusySession = { requests: number; mayRun: boolean };

const maxOwnersCounted = 100_000;
/** Each body that is being read may take up to `limits.bodyBytes` of memory. */
const maxBodiesAtOnce = 32;
/** A fork reads its whole session into memory. */
const maxForksAtOnce = 2;
const minuteMs = 60_000;

export class Allowances {
  readonly #logos: Logos;
  readonly #limits: Limits;
  readonly #byOwner = new BoundedMap<string, Allowance>(maxOwnersCounted);
  readonly #unlimited: Allowance;

  constructor(logos: Logos, limits: Limits) {
    this.#logos = logos;
    this.#limits = limits;
    this.#unlimited = new Allowance(logos, undefined, limits);
  }

  /** An operator has no limits but the body's size, since one key may stand for a whole back end. */
  of({ owner, may }: Principal): Allowance {
    if (owner === undefined || may("operate")) return this.#unlimited;
    const allowance = this.#byOwner.get(owner) ?? new Allowance(this.#logos, owner, this.#limits);
    // Setting the entry again marks the owner as recently seen.
    this.#byOwner.set(owner, allowance);
    return allowance;
  }
}

/** One owner's counts. Without an owner, it refuses nothing. */
export class Allowance {
  readonly #logos: Logos;
  readonly #owner: string | undefined;
  readonly #limits: Limits;
  readonly #busy = new Map<string, BusySession>();
  readonly #open = { streams: 0, bodies: 0, forks: 0 };
  /** The requests that may be made at once. They are refilled evenly over a minute. */
  #tokens: number;
  #refilledAt = performance.now();

  constructor(logos: Logos, owner: string | undefined, limits: Limits) {
    this.#logos = logos;
    this.#owner = owner;
    this.#limits = limits;
    this.#tokens = limits.requestsPerMinute;
  }

  countRequest(): void {
    if (this.#owner === undefined) return;
    const { requestsPerMinute } = this.#limits;
    const [now, perMs] = [performance.now(), requestsPerMinute / minuteMs];
    this.#tokens = Math.min(this.#tokens + (now - this.#refilledAt) * perMs, requestsPerMinute);
    this.#refilledAt = now;
    if (this.#tokens < 1)
      refuse(`${requestsPerMinute} requests a minute`, (1 - this.#tokens) / perMs);
    this.#tokens -= 1;
  }

  /** Counts an open stream, a body that is being read or a fork, until the returned function is called. */
  open(what: "streams" | "bodies" | "forks"): () => void {
    const limit = { streams: this.#limits.streams, bodies: maxBodiesAtOnce, forks: maxForksAtOnce }[
      what
    ];
    const noun = { streams: "open streams", bodies: "uploads at once", forks: "forks at once" }[
      what
    ];
    if (this.#owner !== undefined && this.#open[what] >= limit) refuse(`${limit} ${noun}`);
    this.#open[what] += 1;
    return () => {
      this.#open[what] -= 1;
    };
  }

  /**
   * Runs `work`, which may set a turn of the session going. A session that is busy already takes more,
   * since those prompts are queued or are retries. With `awaitsEnd`, the turn is over if `work` resolves.
   */
  async withTurn<Result>(
    session: string,
    work: () => Promise<Result>,
    { awaitsEnd = false } = {},
  ): Promise<Result> {
    if (this.#owner === undefined) return work();
    const isFull = (): boolean => !this.#busy.has(session) && this.#busy.size >= this.#limits.turns;
    if (isFull()) await this.#recount(this.#owner);
    if (isFull()) refuse(`${this.#limits.turns} running turns`);
    const busy = this.#busy.get(session) ?? { requests: 0, mayRun: false };
    this.#busy.set(session, busy);
    busy.requests += 1;
    let hasEnded = false;
    try {
      const result = await work();
      hasEnded = awaitsEnd;
      return result;
    } finally {
      busy.requests -= 1;
      busy.mayRun ||= !hasEnded;
      if (busy.requests === 0 && !busy.mayRun) this.#busy.delete(session);
    }
  }

  /** Asks the index which of the owner's sessions are at work. Nothing else tells a server that a turn has ended. */
  async #recount(owner: string): Promise<void> {
    const unattended = [...this.#busy].filter(([, { requests }]) => requests === 0);
    const filter = { owner, state: "unfinished", parent: null, limit: this.#limits.turns } as const;
    const { sessions } = await this.#logos.sessions(filter);
    for (const [id, { requests }] of unattended) if (requests === 0) this.#busy.delete(id);
    for (const { id } of sessions)
      if (!this.#busy.has(id)) this.#busy.set(id, { requests: 0, mayRun: true });
  }
}

function refuse(limit: string, waitMs = 1000): never {
  const headers = { "retry-after": String(Math.ceil(waitMs / 1000)) };
  throw new Refusal("rate_limited", `You have reached the limit of ${limit}.`, { headers });
}
