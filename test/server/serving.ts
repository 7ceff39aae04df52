import { once } from "node:events";
import { createParser } from "eventsource-parser";
import { expect } from "vitest";
import { kill } from "../support/project.ts";

/** A `logos serve` in a test's project. It keeps its port when it is killed and started again. */
export class Served {
  url;
  /** The local token, if the config has no auth. */
  token;
  command;
  #app;
  #options;
  #stderr = "";

  constructor(app, options = {}) {
    this.#app = app;
    this.#options = options;
  }

  async start() {
    const port = this.url ? new URL(this.url).port : "0";
    this.command = this.#app.spawn(["serve", "--json", "--port", port], this.#options);
    this.command.child.stderr.on("data", (text) => {
      this.#stderr += text;
    });
    const failed = this.command.done.then(({ stderr }) => expect.unreachable(stderr));
    failed.catch(() => {});
    Object.assign(
      this,
      JSON.parse(await Promise.race([this.command.waitForOutput("stdout", "}"), failed])),
    );
    return this;
  }

  /** Kills the server with SIGKILL, and starts another on its port. */
  async restart() {
    await kill(this.command.child.pid);
    return this.start();
  }

  /** Sends SIGTERM, and resolves to the exit code. */
  async stop() {
    const closed = once(this.command.child, "close");
    this.command.child.kill("SIGTERM");
    return (await closed)[0];
  }

  /** The requests' log lines so far. */
  get log() {
    return this.#stderr
      .split("\n")
      .slice(0, -1)
      .filter((line) => line.startsWith("{"))
      .map((line) => JSON.parse(line));
  }

  /** Returns plain HTTP functions for the holder of a token. */
  as(token = this.token) {
    const send = (method, path, body?, headers = {}, signal?) =>
      fetch(this.url + path, {
        method,
        signal,
        headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers },
        body: body === undefined || typeof body === "string" ? body : JSON.stringify(body),
      });
    const ask = async (...request: Parameters<typeof send>) => {
      const response = await send(...request);
      const text = await response.text();
      const isJson = /json/.test(response.headers.get("content-type") ?? "");
      return {
        status: response.status,
        headers: response.headers,
        text,
        body: isJson ? JSON.parse(text) : undefined,
      };
    };
    return {
      send,
      ask,
      get: (path, headers?) => ask("GET", path, undefined, headers),
      post: (path, body = {}, headers?) => ask("POST", path, body, headers),
    };
  }
}

export const serve = (app, options?) => new Served(app, options).start();

/** Yields a response's server-sent events, with their data parsed. */
export async function* serverEvents(response) {
  const messages = [];
  const parser = createParser({ onEvent: (message) => messages.push(message) });
  for await (const text of response.body.pipeThrough(new TextDecoderStream())) {
    parser.feed(text);
    for (const { data, ...rest } of messages.splice(0))
      yield { ...rest, data: data === "[DONE]" ? data : JSON.parse(data) };
  }
}
