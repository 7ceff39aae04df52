import { setTimeout as sleep } from "node:timers/promises";
import {
  JetStreamApiError,
  type JetStreamClient,
  type JetStreamManager,
  type JetStreamPublishOptions,
  jetstreamManager,
  type MsgRequest,
  type StoredMsg,
} from "@nats-io/jetstream";
import { errors, type NatsConnection, type ServerInfo } from "@nats-io/transport-node";
import { connectionClosed, LogosError, messageOf } from "../errors.ts";
import { type DialOptions, type DialResult, dialNats } from "./dial.ts";
import { Liveness } from "./liveness.ts";
import { type ClusterSettings, describeNats } from "./settings.ts";
import { whyUnsupported } from "./versions.ts";

/** Small enough that a slow link shows a sign of life, by carrying one, every few seconds. */
const maxPieceBytes = 128 * 1024;
const retryMs = 100;
/** Long enough for two elections. */
const patienceMs = 20_000;

/**
 * JetStream's own numbers. These pass: no leader yet, a stream that is offline, a write under way,
 * and too many at once.
 */
const passingCodes = [10008, 10009, 10118, 10158, 10163, 10164, 10167];
const notEnabledCodes = [10039, 10076];
const accountFull = 10002;
/** The last two are for a server's own limit. */
const fullCodes = [accountFull, 10023, 10047];
export const streamNotFound = 10059;
export const wrongLastSequence = 10071;

/** JetStream's code for an error, which `persist` may have wrapped. */
export function apiCode(error: unknown): number | undefined {
  if (error instanceof LogosError) return apiCode(error.cause);
  return error instanceof JetStreamApiError ? error.code : undefined;
}

export function isFull(error: unknown): boolean {
  return fullCodes.includes(apiCode(error) ?? 0);
}

/**
 * The options that store a message only if its subject's last is at `after`, or has none for 0. On a
 * replicated stream, NATS 2.9 lets every message in flight pass the same expectation (nats-server
 * issue 4320). It keeps only the first of an id, so the id makes sure that a place has one successor.
 */
export function compareAndSet(after: number, place = after): Partial<JetStreamPublishOptions> {
  return { expect: { lastSubjectSequence: after }, ...(place && { msgID: `after ${place}` }) };
}

/** Something that a deployment keeps on NATS. */
interface Part {
  /** Throws if it is there, in a format that this version does not know. */
  check?(nats: Nats): Promise<unknown>;
  prepare(nats: Nats): Promise<void>;
}

/** One connection to a deployment. */
export class Nats {
  readonly settings: ClusterSettings;
  readonly connection: NatsConnection;
  readonly manager: JetStreamManager;
  readonly jetstream: JetStreamClient;
  readonly liveness: Liveness;
  readonly #dialled: DialResult;
  readonly #patient: boolean;
  #closed = false;
  #lastServer: ServerInfo | undefined;

  private constructor(
    settings: ClusterSettings,
    dialled: DialResult,
    manager: JetStreamManager,
    patient: boolean,
  ) {
    this.settings = settings;
    this.connection = dialled.connection;
    this.manager = manager;
    this.jetstream = manager.jetstream();
    this.liveness = new Liveness(this.connection);
    this.#dialled = dialled;
    this.#patient = patient;
    this.#lastServer = this.connection.info;
  }

  static async connect(settings: ClusterSettings, options: DialOptions = {}): Promise<Nats> {
    const dialled = await dialNats(settings, options);
    const manager = await jetstreamManager(dialled.connection, { checkAPI: false });
    return new Nats(settings, dialled, manager, options.waitForever === true);
  }

  /** It changes at each reconnection, across which NATS may have lost writes. Undefined meanwhile. */
  get connectionId(): string | undefined {
    const { info } = this.connection;
    return info && `${info.server_id} ${info.client_id}`;
  }

  /** Of the server that this is connected to. */
  get version(): string {
    return this.#server?.version ?? "";
  }

  /** Set while NATS refuses this connection's logins. */
  get refusal(): LogosError | undefined {
    return this.#dialled.refusal;
  }

  /** The most that goes in one message, beside its heading. */
  get pieceBytes(): number {
    return Math.min(maxPieceBytes, Math.floor((this.#server?.max_payload ?? Infinity) / 2));
  }

  get replicas(): number {
    return this.settings.replicas ?? (this.#server?.cluster ? 3 : 1);
  }

  subject(rest: string): string {
    return `logos.${this.settings.name}.${rest}`;
  }

  /** Of a stream or a bucket. */
  nameOf(part: string): string {
    return `logos_${this.settings.name}_${part}`;
  }

  /** Makes the streams and buckets of these parts, or closes the connection and says why not. */
  async prepare(...parts: Part[]): Promise<void> {
    try {
      this.#expectVersion();
      await this.#expectJetStream();
      this.#expectServers();
      // First, so that nothing is made or changed in a later version's deployment.
      await Promise.all(parts.map((part) => part.check?.(this)));
      await Promise.all(parts.map((part) => part.prepare(this)));
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  /** The client forgets it while it reconnects. */
  get #server(): ServerInfo | undefined {
    this.#lastServer = this.connection.info ?? this.#lastServer;
    return this.#lastServer;
  }

  #expectVersion(): void {
    const objection = whyUnsupported(this.version, !!this.#server?.cluster);
    if (!objection) return;
    const message = `${describeNats(this.settings)} is nats-server ${this.version}, ${objection}.`;
    throw new LogosError("bad_config", message);
  }

  #expectServers(): void {
    if (this.replicas === 1 || this.#server?.cluster) return;
    const found = `${describeNats(this.settings)} is one server, so it cannot keep ${this.replicas} replicas.`;
    throw new LogosError("bad_config", `${found} Take "replicas" out of the config's "cluster".`);
  }

  /** Any other error may pass, and is left to the requests that follow, which try again. */
  async #expectJetStream(): Promise<void> {
    const disabled = await this.manager.getAccountInfo().then(
      () => false,
      (error) => error.name === "JetStreamNotEnabled" || notEnabledCodes.includes(error.code),
    );
    if (!disabled) return;
    const advice = "Start nats-server with --jetstream, and enable it for this account.";
    const message = `${describeNats(this.settings)} has no JetStream. ${advice}`;
    throw new LogosError("bad_config", message);
  }

  /** Tries again through an election or a reconnection. The work must be harmless to repeat. */
  async retry<T>(work: () => Promise<T>): Promise<T> {
    const deadline = performance.now() + patienceMs;
    for (;;) {
      try {
        return await work();
      } catch (error) {
        if (error instanceof LogosError) throw error;
        const fail = (what: string): never => {
          const message = `${describeNats(this.settings)} ${what}: ${messageOf(error)}.`;
          throw new LogosError("storage_failed", message, { cause: error });
        };
        if (this.#closed) throw connectionClosed();
        if (this.connection.isClosed()) fail("is no longer connected");
        if (isFull(error)) throw this.storeFullError(error);
        if (!isRetryable(error)) fail("has refused");
        if (!this.#patient && performance.now() > deadline) {
          if (this.refusal) throw new LogosError("storage_failed", this.refusal.message);
          fail(
            `has not answered for ${patienceMs / 1000} s. Most of its servers must be up, and not full`,
          );
        }
        await sleep(retryMs);
      }
    }
  }

  /** Explains an error for which `isFull` holds. */
  storeFullError(cause: unknown): LogosError {
    if (cause instanceof LogosError) return cause;
    const found = `The store of ${describeNats(this.settings)} is full (${messageOf(cause)}).`;
    // Servers of a cluster that are over their own limit replicate nothing, not even a deletion.
    const advice =
      this.#server?.cluster && apiCode(cause) !== accountFull
        ? "Raise `max_file_store` on its servers and restart them, and then make room with `logos rm`."
        : "Make room with `logos rm`, or raise its limit on storage.";
    return new LogosError("storage_failed", `${found} ${advice}`, { cause });
  }

  /** Only the stream's leader answers this, so it sees all that has been acknowledged. */
  getMessage(stream: string, query: MsgRequest): Promise<StoredMsg | null> {
    return this.retry(() => this.manager.streams.getMessage(stream, query));
  }

  close(): Promise<void> {
    this.#closed = true;
    return this.connection.close();
  }
}

/** Whether the same request may succeed later, with nothing mended. */
export function isRetryable(error: unknown): boolean {
  // Such as a message that is over the server's limit.
  if (error instanceof errors.InvalidArgumentError) return false;
  if (!(error instanceof JetStreamApiError)) {
    const cause = error instanceof Error && error.cause;
    return ![error, cause].some((each) => each instanceof errors.PermissionViolationError);
  }
  // A server that has just started knows of no stream yet, and one that stepped down gives no code.
  return [...passingCodes, streamNotFound].includes(error.code) || !error.code;
}
