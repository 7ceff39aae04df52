// One machine of the soak: a detached system, and a server that is started again whenever it ends.
import { execFile } from "node:child_process";
import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { Home } from "../../../supervision/local/home.ts";
import type { NatsProxy } from "../../nats-proxy.ts";
import { current } from "../../suite/options.ts";
import { type Served, serveIn } from "../../suite/served.ts";
import { type Draw, killIn } from "../random-kills.ts";

export class Machine {
  readonly home: Home;
  /** The machine's only way to NATS, if it is in a cluster. */
  readonly proxy: NatsProxy | undefined;
  /** The address of its server, while that listens. */
  url: string | undefined;
  readonly #folder: string;
  #server: Served | undefined;
  #serving: Promise<void> | undefined;
  #isStopping = false;

  constructor(folder: string, config: object, secret: string, proxy?: NatsProxy) {
    cpSync(fileURLToPath(new URL("project", import.meta.url)), folder, { recursive: true });
    writeFileSync(join(folder, "logos.json"), JSON.stringify(config));
    writeFileSync(join(folder, ".env"), `SECRET=${secret}\n`);
    this.#folder = folder;
    this.home = new Home(join(folder, ".logos"));
    this.proxy = proxy;
  }

  /** Runs the `logos` command, and resolves to what it printed on stdout. */
  async logos(...args: string[]): Promise<string> {
    const command = [join(current, "dist/programs/logos.cjs"), ...args];
    const options = { cwd: this.#folder, timeout: 300_000, maxBuffer: 2 ** 28 };
    return (await promisify(execFile)(process.execPath, command, options)).stdout;
  }

  async start(): Promise<void> {
    await this.logos("up", "--detach");
    this.#serving = this.#keepServing();
  }

  /** Kills one process of this kind, and returns false if there is none just now. */
  kill(target: string, below: Draw): boolean {
    if (target !== "server") return killIn(this.home, target, below);
    return !!this.url && !!this.#server?.child.kill("SIGKILL");
  }

  async stop(): Promise<void> {
    this.#isStopping = true;
    this.#server?.child.kill("SIGTERM");
    await this.#serving;
    await this.logos("down");
  }

  async #keepServing(): Promise<void> {
    while (!this.#isStopping) {
      this.#server = serveIn(this.#folder);
      this.url = await this.#server.url;
      const end = await this.#server.ended;
      this.url = undefined;
      // A server cannot start while its machine is cut off.
      if (end !== "SIGKILL") await sleep(1000);
    }
  }
}
