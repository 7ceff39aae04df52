// Receives the redirect that ends a sign-in, for `logos login`. It comes from a browser on this
// machine, to a server on loopback, or is pasted by a user whose browser is on another.
import { once } from "node:events";
import { createServer, type Server } from "node:http";
import type { AddressInfo } from "node:net";
import { createInterface } from "node:readline";
import { LogosError, messageOf, systemCode } from "../../../protocol/errors.ts";
import { printErr } from "../output.ts";

/** The page is the same whatever the redirect says, so that it shows no text from a server. */
const page = "Logos has the answer. Close this page, and go back to the terminal.\n";

export class RedirectListener {
  readonly url: string;
  readonly #server: Server;

  private constructor(server: Server, url: string) {
    this.#server = server;
    this.url = url;
  }

  /** Listens at `url`, or on a free port if that is undefined. */
  static async open(url: string | undefined): Promise<RedirectListener> {
    const { hostname, port, host } = new URL(url ?? "http://127.0.0.1:0");
    const server = createServer().listen(
      Number(port || 80),
      hostname === "[::1]" ? "::1" : "127.0.0.1",
    );
    await once(server, "listening").catch((error) => {
      const reason = systemCode(error) || messageOf(error);
      throw new LogosError("bad_usage", `Cannot listen for the redirect on ${host} (${reason}).`);
    });
    const free = `http://127.0.0.1:${(server.address() as AddressInfo).port}/callback`;
    return new RedirectListener(server, url ?? free);
  }

  /** Resolves to the redirect's query. */
  receive(timeoutSeconds: number): Promise<URLSearchParams> {
    const lines = createInterface({ input: process.stdin, terminal: false });
    let timer: NodeJS.Timeout | undefined;
    return new Promise<URLSearchParams>((resolve, reject) => {
      const late = new LogosError("timeout", `No redirect came within ${timeoutSeconds} s.`);
      timer = setTimeout(reject, timeoutSeconds * 1000, late);
      this.#server.on("request", (request, response) => {
        const query = this.#queryIn(request.url ?? "");
        if (!query) return void response.writeHead(404).end();
        response.writeHead(200, { "content-type": "text/plain", "cache-control": "no-store" });
        response.end(page, () => resolve(query));
      });
      lines.on("line", (line) => {
        const query = this.#queryIn(line.trim());
        if (query) resolve(query);
        else if (line.trim()) printErr(`Paste the whole address, which begins with ${this.url}?`);
      });
    }).finally(() => {
      clearTimeout(timer);
      lines.close();
      // An open pipe would keep this process alive.
      process.stdin.destroy();
    });
  }

  close(): void {
    this.#server.close().closeAllConnections();
  }

  /** Returns undefined for any other address, such as that of a browser's request for an icon. */
  #queryIn(address: string): URLSearchParams | undefined {
    if (!URL.canParse(address, this.url)) return undefined;
    const { pathname, searchParams } = new URL(address, this.url);
    const isAnswer = ["code", "error", "state"].some((key) => searchParams.has(key));
    return isAnswer && pathname === new URL(this.url).pathname ? searchParams : undefined;
  }
}
