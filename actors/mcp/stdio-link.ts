// The bridge's link to an MCP server on stdio. It starts the server, pings it to detect a hang, and
// restarts it when a replay needs an empty one.
import type { Client } from "@modelcontextprotocol/client";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { JsonObject } from "../../protocol/json.ts";
import { type Asking, ask, handshake, isModern, type Link, type Program } from "./link.ts";
import { type Death, ServerProcess } from "./server-process.ts";

/** Silence is counted in ticks and not by the clock, so that a machine's sleep is not part of it. */
const ticksToHang = 10;

/**
 * The link to a server that this process runs. When the server dies, this process exits too, and
 * its calls are recovered exactly as any plugin's are.
 */
export class StdioLink implements Link {
  capabilities: Record<string, unknown> = {};
  modern = false;
  readonly #program: Program;
  readonly #onToolsChanged: () => void;
  readonly #stopHelpers: () => Promise<void>;
  #server: ServerProcess | undefined;
  #client: Client | undefined;
  #watch: NodeJS.Timeout | undefined;
  /** The running calls, each with whether it may be why the server is silent. */
  readonly #running = new Set<{ excuses: boolean }>();
  /** Set from when a call is given up on until the server answers the ping that follows it. */
  #doubted = false;
  #answersPings = false;
  readonly #pongs = new ChangeSignal();
  #ping = (): void => {};

  constructor(program: Program, onToolsChanged: () => void, stopHelpers: () => Promise<void>) {
    this.#program = program;
    this.#onToolsChanged = onToolsChanged;
    this.#stopHelpers = stopHelpers;
  }

  async start(): Promise<void> {
    const client = await new Promise<Client>((resolve, reject) => {
      let spawned = 0;
      const spawn = (): ServerProcess => {
        const server = new ServerProcess(this.#program);
        const isProbed = ++spawned > 1;
        server.onDeath = (death) => {
          if (isOutside(death)) follow(death);
          // If the probe kills the server, fail only the probe, so that the first refusal is
          // reported.
          else if (isProbed) server.abandon();
          else reject(stillborn(death));
        };
        this.#server = server;
        return server;
      };
      handshake(spawn, this.#onToolsChanged).then(resolve, reject);
    });
    if (this.#server) this.#server.onDeath = follow;
    this.#client = client;
    this.capabilities = client.getServerCapabilities() ?? {};
    this.modern = isModern(client);
    this.#watchForHangs(client);
  }

  /** Replaces the server with a new one, whose memory is empty. */
  async restart(): Promise<void> {
    clearInterval(this.#watch);
    this.#server?.abandon();
    await this.#stopHelpers();
    await this.start();
  }

  async request(method: string, params: JsonObject, asking: Asking): Promise<JsonObject> {
    const call = { excuses: !this.#doubted };
    // This runs at the abort itself, since the next call can come before this one is rejected.
    const doubt = (): void => {
      if (this.#doubted) return;
      this.#doubted = true;
      this.#ping();
    };
    this.#running.add(call);
    asking.signal?.addEventListener("abort", doubt);
    try {
      return await ask(this.#client as Client, method, params, asking);
    } finally {
      this.#running.delete(call);
      asking.signal?.removeEventListener("abort", doubt);
    }
  }

  /**
   * Waits while the server is dead or may be hung. This process is then about to exit, and a call
   * that had been recorded as started would end as `outcome_unknown` without having run.
   */
  ready({ signal }: Asking): Promise<void> {
    const mayBeHung = (): boolean => this.#doubted && this.#answersPings;
    return this.#pongs.until(() => !this.#server?.hasDied && !mayBeHung(), signal);
  }

  async close(): Promise<void> {
    clearInterval(this.#watch);
    await this.#server?.close();
  }

  /**
   * Pings the server between calls. Silence during a call is no hang, as the server may be busy.
   */
  #watchForHangs(client: Client): void {
    const { hungMs } = this.#program;
    let [waiting, ticks, pings] = [false, 0, 0];
    this.#answersPings = false;
    const ping = (): void => {
      [waiting, ticks] = [true, 0];
      const nth = ++pings;
      // An error is an answer too.
      const method = this.modern ? "server/discover" : "ping";
      void ask(client, method, {})
        .catch(() => {})
        .then(() => {
          // The pings of a server that has been replaced are rejected, which is no answer.
          if (client !== this.#client) return;
          this.#answersPings = true;
          // Only the latest ping counts. An earlier one may predate the call that hung the server.
          if (nth !== pings) return;
          [waiting, this.#doubted] = [false, false];
          for (const call of this.#running) call.excuses = true;
          this.#pongs.fire();
        });
    };
    this.#ping = ping;
    ping();
    this.#watch = setInterval(() => {
      ticks = [...this.#running].some(({ excuses }) => excuses) ? 0 : ticks + 1;
      if (!waiting && ticks >= ticksToHang / 2) ping();
      else if (waiting && this.#answersPings && ticks >= ticksToHang)
        follow({ how: `answered nothing for ${hungMs / 1000} s`, signal: null, said: "" });
    }, hungMs / ticksToHang).unref();
  }
}

function isOutside({ signal, how }: Death): boolean {
  // A wrapper such as `npx` reports the kill of the real server as a shell would.
  return signal === "SIGKILL" || signal === "SIGTERM" || /code (137|143)$/.test(how);
}

/**
 * Ends this process in the way that the server ended, so the supervisor can tell a kill from a
 * crash. The exit is deferred so that the answers already received are recorded first.
 */
function follow(death: Death): void {
  console.error(`The server ${death.how}.`);
  setImmediate(() => (isOutside(death) ? process.kill(process.pid, "SIGKILL") : process.exit(1)));
}

function stillborn({ how, said }: Death): LogosError {
  const output = said && ` Its last output:\n${said}`;
  return new LogosError("provider_failed", `The server ${how} before it was ready.${output}`);
}
