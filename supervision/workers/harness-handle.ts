import type { HarnessIdentity, HarnessLocation } from "../../actors/harness/requests.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { Failure } from "../../protocol/errors.ts";
import { sessionAddress } from "../../protocol/names.ts";
import { type RestartIntensity, zeroIntensity } from "../children/restart-policy.ts";
import type { ChildRow } from "../status/process-row.ts";
import type { WorkerLink } from "./worker-link.ts";

/** How a session came to have no harness. */
export type HarnessOutcome = {
  /** The supervisor stopped it. */
  stopped?: boolean;
  /** The session took on work as its harness was ending. */
  hasWork?: boolean;
  failure?: Failure;
};

/**
 * What the supervisor knows of one session's harness, through all of its restarts and moves. Only
 * `Harnesses` changes it.
 */
export class HarnessHandle {
  readonly session: string;
  /** When the session asked for a harness, in milliseconds since 1970. */
  readonly since: number;
  readonly changes = new ChangeSignal();
  /** Whether the session has a running slot. Until it does, its harness only records prompts. */
  isAdmitted = false;
  /** The owner in the session's profile. A session that ran at once has none until it has loaded. */
  owner: string | undefined;
  /** Whether the harness has been told to give up its slot once it has finished a turn. */
  yields = false;
  /** Whether the harness resumes an unfinished turn without being asked. */
  resumes: boolean;
  /** Unset between two workers, and while the session is queued with no request to record. */
  worker: WorkerLink | undefined;
  /** Set once the harness takes requests. */
  identity: HarnessIdentity | undefined;
  /** What is to follow once the harness has obeyed an order to stop. */
  next: "stopped" | "moved" | undefined;
  /** The harness has died, and is waiting for its next worker. */
  isRestarting = false;
  restarts = 0;
  /** How many of its workers have died with other sessions in them, since it last ran alone. */
  sharedDeaths = 0;
  /** The deaths of the workers that it had to itself. */
  intensity: RestartIntensity = zeroIntensity;
  outcome: HarnessOutcome | undefined;

  constructor(session: string, resumes: boolean, since: number) {
    this.session = session;
    this.since = since;
    this.resumes = resumes;
  }

  /** Where to send the session's requests, if it takes any now. */
  get location(): HarnessLocation | undefined {
    const { worker, identity, next } = this;
    return worker && identity && !next ? { worker: worker.id, ...identity } : undefined;
  }

  row(): ChildRow {
    const id = sessionAddress(this.session);
    const { pid = null, machine } = (this.isAdmitted && this.worker?.child.place) || {};
    const { restarts } = this;
    const provides = this.identity && this.isAdmitted ? [id] : [];
    const row = { id, kind: "harness" as const, state: this.#state, pid, provides, restarts };
    return { ...row, waitingFor: [], ...(machine !== undefined && { machine }) };
  }

  get #state(): string {
    if (!this.isAdmitted) return "queued";
    if (this.next) return "stopping";
    if (this.isRestarting) return "restarting";
    return this.identity ? "active" : "starting";
  }
}
