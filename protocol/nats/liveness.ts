// Distinguishes a slow connection to NATS from a dead one, for `Nats`. Fixed timeouts cannot: on a
// slow link, a request or a ping waits behind whatever was sent before it. So time is counted only
// while the link is known to be clear, or while nothing at all arrives.
import { setTimeout as sleep } from "node:timers/promises";
import { errors, type Msg, type NatsConnection } from "@nats-io/transport-node";

const usualPingMs = 2000;
const silentPingsAllowed = 3;
/**
 * A request waits this long twice: once before, and once after, NATS is known to have received it.
 */
const answerMs = 1000;
/** The client needs a limit of its own, after which it forgets a request. */
const longestRequestMs = 300_000;

export class Liveness {
  readonly #connection: NatsConnection;
  #pongs = 0;
  #pings: NodeJS.Timeout | undefined;

  /** Replaces the time limit of the connection's requests, which JetStream's client also uses. */
  constructor(connection: NatsConnection) {
    this.#connection = connection;
    const request = connection.request.bind(connection);
    connection.request = (subject, data, options) =>
      this.#withTimeout(request(subject, data, { ...options, timeout: longestRequestMs }));
    this.reconnectWhenSilent(usualPingMs);
  }

  /** Resolves to true once NATS has received all that was sent before, or to false if it may not. */
  async ping(): Promise<boolean> {
    try {
      await this.#connection.flush();
    } catch {
      // The connection has dropped, and the client is dialling again.
      return false;
    }
    this.#pongs += 1;
    return true;
  }

  /** Reconnects when nothing arrives for several pings, because a cut cable closes no socket. */
  reconnectWhenSilent(pingMs: number): void {
    const connection = this.#connection;
    let [received, silentPings] = [0, 0];
    clearInterval(this.#pings);
    this.#pings = setInterval(() => {
      if (connection.isClosed()) return clearInterval(this.#pings);
      const now = connection.stats().inMsgs + this.#pongs;
      silentPings = now === received && connection.info ? silentPings + 1 : 0;
      received = now;
      if (silentPings < silentPingsAllowed) return void this.ping();
      silentPings = 0;
      void connection.reconnect();
    }, pingMs).unref();
  }

  #withTimeout(answer: Promise<Msg>): Promise<Msg> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(async () => {
        if (await this.ping()) {
          await sleep(answerMs, undefined, { ref: false });
          // An answer that NATS has sent by now arrives before this pong, however large it is.
          await this.ping();
        }
        reject(new errors.TimeoutError());
      }, answerMs);
      answer.then(resolve, reject).finally(() => clearTimeout(timer));
    });
  }
}
