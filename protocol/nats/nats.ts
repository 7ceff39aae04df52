// One connection to a deployment on NATS, shared by the leases, the membership stream and the
// transcript. It names the deployment's subjects and streams, retries requests through elections
// and reconnections, and turns NATS's errors into advice.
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

/**
 * The largest message body. It is small enough that even a slow link delivers a message every few
 * seconds.
 */
const maxPieceBytes = 128 * 1024;
const retryMs = 100;
/** Long enough for two elections. */
const retryForMs = 20_000;

/**
 * JetStream's codes for errors that are temporary: no leader yet, a stream that is offline, a write
 * under way, and too many requests at once.
 */
const temporaryCodes = [10008, 10009, 10118, 10158, 10163, 10164, 10167];
const notEnabledCodes = [10039, 10076];
const accountFull = 10002;
/** JetStream's codes for a full store. The last two are for a server's own limit. */
const fullCodes = [accountFull, 10023, 10047];
export const streamNotFound = 10059;
export const wrongLastSequence = 10071;

/** Returns JetStream's code for an error, which `retry` may have wrapped. */
export function apiCode(error: unknown): number | undefined {
  if (error instanceof LogosError) return apiCode(error.cause);
  return error instanceof JetStreamApiError ? error.code : undefined;
}

export function isFull(error: unknown): boolean {
  return fullCodes.includes(apiCode(error) ?? 0);
}

/**
 * Returns the options that store a message only if its subject's last message is at `after`, or if
 * there is none when `after` is 0. On a replicated stream, NATS 2.9 lets every message in flight
 * pass the same expectation (nats-server issue 4320). NATS does keep only the first message with an
 * id, so an id made from `predecessor` allows each message one successor.
 */
export function compareAndSet(
  after: number,
  predecessor = after,
): Partial<JetStreamPublishOptions> {
  return {
    expect: { lastSubjectSequence: after },
    ...(predecessor && { msgID: `after ${predecessor}` }),
  };
}

/** A stream or a bucket that a deployment keeps on NATS. */
interface Resource {
  /** Throws if the resource exists in a format that this version does not know. */
  check?(nats: Nats): Promise<unknown>;
  prepare(nats: Nats): Promise<void>;
}

export class Nats {
  readonly settings: ClusterSettings;
  readonly connection: NatsConnection;
  readonly manager: JetStreamManager;
  readonly jetstream: JetStreamClient;
  readonly liveness: Liveness;
  readonly #dialResult: DialResult;
  readonly #waitForever: boolean;
  #closed = false;
  #lastServer: ServerInfo | undefined;

  private constructor(
    settings: ClusterSettings,
    dialResult: DialResult,
    manager: JetStreamManager,
    waitForever: boolean,
  ) {
    this.settings = settings;
    this.connection = dialResult.connection;
    this.manager = manager;
    this.jetstream = manager.jetstream();
    this.liveness = new Liveness(this.connection);
    this.#dialResult = dialResult;
    this.#waitForever = waitForever;
    this.#lastServer = this.connection.info;
  }

  static async connect(settings: ClusterSettings, options: DialOptions = {}): Promise<Nats> {
    const dialResult = await dialNats(settings, options);
    const manager = await jetstreamManager(dialResult.connection, { checkAPI: false });
    return new Nats(settings, dialResult, manager, options.waitForever === true);
  }

  /**
   * An id that changes at each reconnection, across which NATS may have lost writes. It is
   * undefined while disconnected.
   */
  get connectionId(): string | undefined {
    const { info } = this.connection;
    return info && `${info.server_id} ${info.client_id}`;
  }

  /** The version of the connected server. */
  get version(): string {
    return this.#server?.version ?? "";
  }

  /** The error to report, while NATS refuses this connection's logins. */
  get refusal(): LogosError | undefined {
    return this.#dialResult.refusal;
  }

  /** The largest body that one message may carry beside its header. */
  get pieceBytes(): number {
    return Math.min(maxPieceBytes, Math.floor((this.#server?.max_payload ?? Infinity) / 2));
  }

  get replicas(): number {
    return this.settings.replicas ?? (this.#server?.cluster ? 3 : 1);
  }

  subject(rest: string): string {
    return `logos.${this.settings.name}.${rest}`;
  }

  /** Returns the full name of one of the deployment's streams or buckets. */
  nameOf(resource: string): string {
    return `logos_${this.settings.name}_${resource}`;
  }

  /** Creates these streams and buckets. On an error, closes the connection and throws. */
  async prepare(...resources: Resource[]): Promise<void> {
    try {
      this.#assertVersion();
      await this.#assertJetStream();
      this.#assertEnoughServers();
      // Check all first, so that nothing is created or changed in a later version's deployment.
      await Promise.all(resources.map((resource) => resource.check?.(this)));
      await Promise.all(resources.map((resource) => resource.prepare(this)));
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  /** The last known server. The client forgets it while reconnecting. */
  get #server(): ServerInfo | undefined {
    this.#lastServer = this.connection.info ?? this.#lastServer;
    return this.#lastServer;
  }

  #assertVersion(): void {
    const reason = whyUnsupported(this.version, !!this.#server?.cluster);
    if (!reason) return;
    const message = `${describeNats(this.settings)} is nats-server ${this.version}, ${reason}.`;
    throw new LogosError("bad_config", message);
  }

  #assertEnoughServers(): void {
    if (this.replicas === 1 || this.#server?.cluster) return;
    const found = `${describeNats(this.settings)} is one server, so it cannot keep ${this.replicas} replicas.`;
    throw new LogosError("bad_config", `${found} Take "replicas" out of the config's "cluster".`);
  }

  /**
   * Throws only if JetStream is disabled. Any other error may be temporary, and is left to later
   * requests, which retry.
   */
  async #assertJetStream(): Promise<void> {
    const disabled = await this.manager.getAccountInfo().then(
      () => false,
      (error) => error.name === "JetStreamNotEnabled" || notEnabledCodes.includes(error.code),
    );
    if (!disabled) return;
    const advice = "Start nats-server with --jetstream, and enable it for this account.";
    const message = `${describeNats(this.settings)} has no JetStream. ${advice}`;
    throw new LogosError("bad_config", message);
  }

  /** Retries `work` through an election or a reconnection, so `work` must be harmless to repeat. */
  async retry<T>(work: () => Promise<T>): Promise<T> {
    const deadline = performance.now() + retryForMs;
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
        if (!this.#waitForever && performance.now() > deadline) {
          if (this.refusal) throw new LogosError("storage_failed", this.refusal.message);
          fail(
            `has not answered for ${retryForMs / 1000} s. Most of its servers must be up, and not full`,
          );
        }
        await sleep(retryMs);
      }
    }
  }

  /** Explains an error for which `isFull` is true. */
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

  /**
   * Reads one message. Only the stream's leader answers, so the read sees every acknowledged write.
   */
  getMessage(stream: string, query: MsgRequest): Promise<StoredMsg | null> {
    return this.retry(() => this.manager.streams.getMessage(stream, query));
  }

  close(): Promise<void> {
    this.#closed = true;
    return this.connection.close();
  }
}

/** Whether the same request may succeed later without anyone fixing anything. */
export function isRetryable(error: unknown): boolean {
  // An example is a message that is over the server's size limit.
  if (error instanceof errors.InvalidArgumentError) return false;
  if (!(error instanceof JetStreamApiError)) {
    const cause = error instanceof Error && error.cause;
    return ![error, cause].some((each) => each instanceof errors.PermissionViolationError);
  }
  // A server that has just started knows of no stream yet, and a leader that stepped down sends no
  // code.
  return [...temporaryCodes, streamNotFound].includes(error.code) || !error.code;
}
