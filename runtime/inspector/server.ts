// Answers the visualizer's requests: the page, its scripts, its WebSocket and prompts' files. It checks
// nobody. `local.ts` and `routes.ts` call it once they have let a request in.
import { readFileSync } from "node:fs";
import { type WebSocket, WebSocketServer } from "ws";
import { maxValueBytes } from "../../protocol/json.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { queryTokenOf } from "../http/auth/authenticator.ts";
import { fileResponse } from "../http/file-response.ts";
import { Refusal } from "../http/problem.ts";
import { isUpgrade, takeUpgrade } from "../http/upgrade.ts";
import { findFile } from "./files.ts";

export interface Visitor {
  owner?: string;
  /** Is told of the visitor's WebSocket, and returns a signal that aborts when it must be closed. */
  holdSocket?(closed: Promise<unknown>): AbortSignal;
}

type Admit = (socket: WebSocket, owner: string | undefined) => void;

const maxPages = 64;
const assetTypes = {
  "app.js": "text/javascript",
  "layout.js": "text/javascript",
  "app.css": "text/css",
};

export class PageServer {
  readonly #transcript: Transcript;
  readonly #admit: Admit;
  readonly #sockets = new WebSocketServer({ noServer: true, maxPayload: maxValueBytes });
  readonly #assets = new Map(
    Object.entries(assetTypes).map(([name, type]) => {
      const body = readFileSync(new URL(`./page/${name}`, import.meta.url));
      return [name, { type, body }];
    }),
  );

  constructor(transcript: Transcript, admit: Admit) {
    this.#transcript = transcript;
    this.#admit = admit;
  }

  /** `name` is what follows the page's own path. It is empty for the page and for its WebSocket. */
  async respond(request: Request, name: string, visitor: Visitor = {}): Promise<Response> {
    if (name === "" && isUpgrade(request)) return this.#accept(request, visitor);
    if (name === "") return pageResponse(shell(queryTokenOf(request)), "text/html");
    if (name === "file") {
      const file = await findFile(this.#transcript, new URL(request.url).searchParams);
      if (!file) throw new Refusal("not_found", "That file is no longer there.");
      return fileResponse(Buffer.from(file.data, "base64"), file.mediaType);
    }
    const asset = this.#assets.get(name);
    if (!asset) throw new Refusal("not_found", "There is no such page.");
    return pageResponse(asset.body, asset.type);
  }

  close(): void {
    this.#sockets.close();
    for (const socket of this.#sockets.clients) socket.terminate();
  }

  #accept(request: Request, { owner, holdSocket }: Visitor): Response {
    if (this.#sockets.clients.size >= maxPages)
      throw new Refusal("rate_limited", `${maxPages} pages are open already.`, { status: 503 });
    const upgrade = takeUpgrade(request);
    let accepted: WebSocket | undefined;
    // With no `verifyClient`, ws calls back at once, or else refuses the handshake itself.
    if (upgrade)
      this.#sockets.handleUpgrade(upgrade.incoming, upgrade.socket, upgrade.head, (socket) => {
        accepted = socket;
      });
    if (!accepted) throw new Refusal("bad_usage", "The WebSocket's handshake is not valid.");
    const socket = accepted;
    this.#admit(socket, owner);
    const stop = holdSocket?.(new Promise((resolve) => socket.once("close", resolve)));
    // A closing handshake would let the page go on acting for as long as it withheld its answer.
    if (stop?.aborted) socket.terminate();
    stop?.addEventListener("abort", () => socket.terminate());
    return new Response(null);
  }
}

function pageResponse(body: string | Uint8Array<ArrayBuffer>, type: string): Response {
  return new Response(body, {
    headers: {
      "content-type": `${type}; charset=utf-8`,
      "content-security-policy":
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; " +
        "img-src data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
      "x-content-type-options": "nosniff",
      "referrer-policy": "no-referrer",
      "cache-control": "no-store",
    },
  });
}

/** Returns the page's HTML. The token goes in the URLs, as a cookie would be sent to every port. */
function shell(token: string | undefined): string {
  const query = token === undefined ? "" : `?${new URLSearchParams({ token })}`;
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Logos</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="app.css${query}">
<script type="module" src="app.js${query}"></script>
<div id="app"></div>
</html>
`;
}
