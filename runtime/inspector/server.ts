import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer, type IncomingMessage, STATUS_CODES } from "node:http";
import type { AddressInfo } from "node:net";
import { type WebSocket, WebSocketServer } from "ws";
import { messageOf } from "../../protocol/errors.ts";
import { maxValueBytes } from "../../protocol/json.ts";
import { isSameSecret } from "../../protocol/wire/listener.ts";
import type { PromptFile } from "../../store/session/conversation/files.ts";

export interface PageServer {
  port: number;
  close(): void;
}

interface PageServerOptions {
  port: number;
  token: string;
  /** Finds the file of a prompt that a request for `/file` names. */
  fileAt(query: URLSearchParams): Promise<PromptFile | undefined>;
}

type Refusal = [status: number, message: string];
type Reply = { status: number; type: string; body: string | Buffer; headers?: object };

const maxPages = 64;
/** An imported session may claim any type for a file, so only these are believed. */
const passiveTypes = /^(image\/(png|jpeg|gif|webp)|application\/pdf|text\/plain)$/;
const assetTypes = {
  "app.js": "text/javascript",
  "layout.js": "text/javascript",
  "app.css": "text/css",
};

/** Serves the page, its socket and prompts' files on loopback, to this origin alone and only with the token. */
export async function servePage(
  { port, token, fileAt }: PageServerOptions,
  admit: (socket: WebSocket) => void,
): Promise<PageServer> {
  const assets = new Map<string, { type: string; body: string | Buffer }>([
    ["/", { type: "text/html", body: shell(token) }],
    ...Object.entries(assetTypes).map(([name, type]) => {
      const body = readFileSync(new URL(`./page/${name}`, import.meta.url));
      return [`/${name}`, { type, body }] as const;
    }),
  ]);
  const sockets = new WebSocketServer({ noServer: true, maxPayload: maxValueBytes });

  const replyTo = async (request: IncomingMessage): Promise<Reply> => {
    const refusal = refusalOf(request, token);
    if (refusal) return replyOf(refusal);
    const { path, query } = partsOf(request);
    const isGet = request.method === "GET";
    if (isGet && path === "/file") return fileReplyOf(await fileAt(query));
    const asset = isGet && assets.get(path);
    if (!asset) return replyOf([404, "There is no such page."]);
    return { status: 200, type: `${asset.type}; charset=utf-8`, body: asset.body };
  };

  const server = createServer(async (request, response) => {
    const { status, type, body, headers } = await replyTo(request).catch((error) =>
      replyOf([500, messageOf(error)]),
    );
    response.writeHead(status, {
      "content-type": type,
      "content-security-policy":
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; " +
        "img-src data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
      "x-content-type-options": "nosniff",
      "referrer-policy": "no-referrer",
      "cache-control": "no-store",
      ...headers,
    });
    response.end(body);
  });
  server.on("upgrade", (request, socket, head) => {
    socket.on("error", () => {});
    const [status] = refusalOf(request, token) ?? (sockets.clients.size < maxPages ? [] : [503]);
    if (!status) sockets.handleUpgrade(request, socket, head, admit);
    else socket.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nconnection: close\r\n\r\n`);
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  return {
    port: (server.address() as AddressInfo).port,
    close() {
      server.close().closeAllConnections();
      for (const socket of sockets.clients) socket.terminate();
    },
  };
}

function replyOf([status, message]: Refusal): Reply {
  return { status, type: "text/plain; charset=utf-8", body: `${message}\n` };
}

/** A file is a user's data, so it is never sent as a page. The page names the download, and no header does. */
function fileReplyOf(file: PromptFile | undefined): Reply {
  if (!file) return replyOf([404, "That file is no longer there."]);
  return {
    status: 200,
    type: passiveTypes.test(file.mediaType) ? file.mediaType : "application/octet-stream",
    body: Buffer.from(file.data, "base64"),
    headers: {
      "content-disposition": "attachment",
      "content-security-policy": "default-src 'none'; sandbox",
      "cross-origin-resource-policy": "same-origin",
    },
  };
}

/**
 * Checks a request's host, origin and token. Any port is allowed, since a tunnel may change it.
 * Other host names are refused, to prevent DNS rebinding.
 */
function refusalOf(request: IncomingMessage, token: string): Refusal | undefined {
  const { host = "", origin } = request.headers;
  if (!/^(127\.0\.0\.1|localhost|\[::1\])(:\d+)?$/.test(host))
    return [403, "The inspector answers only as 127.0.0.1 or localhost."];
  if (origin !== undefined && origin !== `http://${host}`)
    return [403, "The inspector answers only its own page."];
  if (isSameSecret(partsOf(request).query.get("token"), token)) return undefined;
  return [401, "Open the whole address that `logos inspect` printed, with its token."];
}

function partsOf({ url = "" }: IncomingMessage): { path: string; query: URLSearchParams } {
  const [path = "", query] = url.split("?");
  return { path, query: new URLSearchParams(query) };
}

/** Returns the page's HTML. The token goes in the URLs, as a cookie would be sent to every port. */
function shell(token: string): string {
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Logos</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="app.css?token=${token}">
<script type="module" src="app.js?token=${token}"></script>
<div id="app"></div>
</html>
`;
}
