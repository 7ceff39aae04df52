// The bridge's link to an MCP server on stdio. It starts the server, pings it to detect a hang, and
// restarts it when a replay needs an empty one.
import type { Client } from "@modelcontextprotocol/client";
import { ChangeSignal } from "../../../protocol/async/change-signal.ts";
import { LogosError } from "../../../protocol/errors.ts";
import type { JsonObject } from "../../../protocol/json.ts";
import {
  handshake,
  isModern,
  type SendOptions,
  type ServerCommand,
  type ServerLink,
  sendRequest,
} from "../link.ts";
import { type ServerExit, ServerProcess } from "./server-process.ts";

/** Silence is counted in ticks and not by the clock, so that a machine's sleep is not part of it. */
const ticksToHang = 10;

/**
 * The link to a server that this process runs. When the server dies, this process exits too, and
 * its calls are recovered exactly as any plugin's are.
 */
export class StdioLink implements ServerLink {
  capabilities: Record<string, unknown> = {};
  modern = false;
  readonly #command: ServerCommand;
  readonly #onToolsChanged: () => void;
  readonly #stopHelpers: () => Promise<void>;
  #server: ServerProcess | undefined;
  #client: Client | undefined;
  #hangTimer: NodeJS.Timeout | undefined;
  /** The running calls, each with whether it may be why the server is silent. */
  readonly #running = new Set<{ excuses: boolean }>();
  /** Set from when a call is given up on until the server answers the ping that follows it. */
  #needsPing = false;
  #answersPings = false;
  readonly #pongs = new ChangeSignal();
  #ping = (): void => {};

  constructor(
    command: ServerCommand,
    onToolsChanged: () => void,
    stopHelpers: () => Promise<void>,
  ) {
    this.#command = command;
    this.#onToolsChanged = onToolsChanged;
    this.#stopHelpers = stopHelpers;
  }

  async start(): Promise<void> {
    let connected: ServerProcess | undefined;
    const client = await new Promise<Client>((resolve, reject) => {
      let spawned = 0;
      const spawn = (): ServerProcess => {
        const isProbed = ++spawned > 1;
        const server: ServerProcess = new ServerProcess(this.#command, (exit) => {
          if (server === connected || wasKilled(exit)) exitWithServer(exit);
          // If the probe kills the server, fail only the probe, so that the first refusal is
          // reported.
          else if (isProbed) server.abandon();
          else reject(startupError(exit));
        });
        this.#server = server;
        return server;
      };
      handshake(spawn, this.#onToolsChanged, this.#command.roots).then(resolve, reject);
    });
    connected = this.#server;
    this.#client = client;
    this.capabilities = client.getServerCapabilities() ?? {};
    this.modern = isModern(client);
    this.#watchForHangs(client);
  }

  /** Replaces the server with a new one, whose memory is empty. */
  async restart(): Promise<void> {
    clearInterval(this.#hangTimer);
    this.#server?.abandon();
    await this.#stopHelpers();
    await this.start();
  }

  async request(method: string, params: JsonObject, sendOptions: SendOptions): Promise<JsonObject> {
    const call = { excuses: !this.#needsPing };
    // This runs at the abort itself, since the next call can come before this one is rejected.
    const onAbort = (): void => {
      if (this.#needsPing) return;
      this.#needsPing = true;
      this.#ping();
    };
    this.#running.add(call);
    sendOptions.signal?.addEventListener("abort", onAbort);
    try {
      return await sendRequest(this.#client as Client, method, params, sendOptions);
    } finally {
      this.#running.delete(call);
      sendOptions.signal?.removeEventListener("abort", onAbort);
    }
  }

  /**
   * Waits while the server is dead or may be hung. This process is then about to exit, and a call
   * that had been recorded as started would end as `outcome_unknown` without having run.
   */
  ready({ signal }: SendOptions): Promise<void> {
    const mayBeHung = (): boolean => this.#needsPing && this.#answersPings;
    return this.#pongs.until(() => !this.#server?.hasDied && !mayBeHung(), signal);
  }

  async close(): Promise<void> {
    clearInterval(this.#hangTimer);
    await this.#server?.close();
  }

  /**
   * Pings the server between calls. Silence during a call is no hang, as the server may be busy.
   */
  #watchForHangs(client: Client): void {
    const { hungMs } = this.#command;
    let [waiting, ticks, pings] = [false, 0, 0];
    this.#answersPings = false;
    const ping = (): void => {
      [waiting, ticks] = [true, 0];
      const nth = ++pings;
      // An error is an answer too.
      const method = this.modern ? "server/discover" : "ping";
      void sendRequest(client, method, {})
        .catch(() => {})
        .then(() => {
          // The pings of a server that has been replaced are rejected, which is no answer.
          if (client !== this.#client) return;
          this.#answersPings = true;
          // Only the latest ping counts. An earlier one may predate the call that hung the server.
          if (nth !== pings) return;
          [waiting, this.#needsPing] = [false, false];
          for (const call of this.#running) call.excuses = true;
          this.#pongs.fire();
        });
    };
    this.#ping = ping;
    ping();
    this.#hangTimer = setInterval(() => {
      ticks = [...this.#running].some(({ excuses }) => excuses) ? 0 : ticks + 1;
      if (!waiting && ticks >= ticksToHang / 2) ping();
      else if (waiting && this.#answersPings && ticks >= ticksToHang)
        exitWithServer({
          how: `answered nothing for ${hungMs / 1000} s`,
          signal: null,
          output: "",
        });
    }, hungMs / ticksToHang).unref();
  }
}

function wasKilled({ signal, how }: ServerExit): boolean {
  // A wrapper such as `npx` reports the kill of the real server as a shell would.
  return signal === "SIGKILL" || signal === "SIGTERM" || /code (137|143)$/.test(how);
}

/**
 * Ends this process in the way that the server ended, so the supervisor can tell a kill from a
 * crash. The exit is deferred so that the answers already received are recorded first.
 */
function exitWithServer(exit: ServerExit): void {
  console.error(`The server ${exit.how}.`);
  setImmediate(() => (wasKilled(exit) ? process.kill(process.pid, "SIGKILL") : process.exit(1)));
}

function startupError({ how, output }: ServerExit): LogosError {
  const quoted = output && ` Its last output:\n${output}`;
  return new LogosError("provider_failed", `The server ${how} before it was ready.${quoted}`);
}
