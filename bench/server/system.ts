// What the server's measures share: a system with a `logos serve`, and a light client of it.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { type Config, connect, type Logos } from "logos-harness";
import { type Dispatcher, Pool } from "undici";
import { configIn } from "../logos/system.ts";
import { keyOf, serveIn, serverFor } from "../suite/served.ts";
import { assertValid, listOf } from "../suite/timing.ts";

/** There are so many that none meets the default limits. */
const owners = listOf(1000, (nth) => `owner${nth}`);
let taken = 0;

export const nextOwner = (): string => owners[taken++ % owners.length] ?? "";

type Body = Dispatcher.ResponseData["body"];

/** Sends requests over connections that it keeps alive. It shares the cores, so it avoids `fetch`. */
export class Caller {
  readonly #pool: Pool;

  constructor(url: string) {
    this.#pool = new Pool(url);
  }

  /** Sends a GET, or with `body` a POST, and resolves once the response has begun. */
  async open(owner: string, path: string, body?: object): Promise<Body> {
    const response = await this.#pool.request({
      path,
      method: body ? "POST" : "GET",
      headers: { authorization: `Bearer ${keyOf(owner)}`, "content-type": "application/json" },
      body: body && JSON.stringify(body),
    });
    assertValid(response.statusCode < 300, `${path} answered ${response.statusCode}`);
    return response.body;
  }

  async post<Result>(owner: string, path: string, body: object): Promise<Result> {
    return (await this.open(owner, path, body)).json() as Promise<Result>;
  }

  /** Creates a session, and returns its path. */
  async newSession(owner: string): Promise<string> {
    return `/v1/sessions/${(await this.post<{ id: string }>(owner, "/v1/sessions", {})).id}`;
  }

  close(): Promise<void> {
    return this.#pool.destroy();
  }
}

export type ServedSystem = { logos: Logos; caller: Caller; serverPid: number };

/** Runs `work` on one system, which this process uses both through the API and through `logos serve`. */
export async function withServedSystem<T>(
  folder: string,
  config: Config,
  work: (system: ServedSystem) => Promise<T>,
): Promise<T> {
  const home = join(folder, "home");
  const whole = configIn({ server: serverFor(owners), ...config });
  writeFileSync(join(folder, "logos.json"), JSON.stringify(whole));
  const server = serveIn(folder, "--home", home);
  let [logos, caller]: [Logos?, Caller?] = [];
  try {
    const url = await server.url;
    assertValid(url && server.child.pid, "the server did not start");
    [logos, caller] = [await connect({ home }), new Caller(url)];
    return await work({ logos, caller, serverPid: server.child.pid });
  } finally {
    await Promise.all([caller?.close(), logos?.close()]);
    server.child.kill("SIGTERM");
    await server.ended;
  }
}
