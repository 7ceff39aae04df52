// The exports of `logos-harness/client`, for browsers and Node. Each method makes its key once, before its
// first attempt, so however often it is retried, it takes effect once.
import { hasCode } from "../../protocol/errors.ts";
import type { KeyOption, PendingCall, SessionInfo, UnsettledCall } from "../api/types.ts";
import { Connection, newKey } from "./connection.ts";
import { followEvents } from "./events.ts";
import type { Abortable, Client, ClientOptions, RemotePrompt, RemoteSession } from "./types.ts";

export { LogosError } from "../../protocol/errors.ts";
export { RequestError } from "./connection.ts";
export type { Client, ClientOptions, RemoteSession } from "./types.ts";

/**
 * Returns a client of `logos serve`, or of a mounted handler.
 *
 * @example
 * const session = await createClient({ url: "https://agent.example.com", token }).createSession();
 * const { text } = await session.prompt("Where is my order?");
 */
export function createClient(options: ClientOptions): Client {
  const connection = new Connection(options);
  return {
    createSession: async (options = {}) =>
      sessionOf(connection, (await post<SessionInfo>(connection, "/sessions", options)).id),
    session: (id) => sessionOf(connection, id),
    sessions: (query) => connection.json("/sessions", { query }),
  };
}

function sessionOf(connection: Connection, id: string): RemoteSession {
  const path = `/sessions/${encodeURIComponent(id)}`;
  const to = <Result>(route: string, options: object = {}, prefer?: string): Promise<Result> =>
    post(connection, `${path}/${route}`, options, prefer);
  return {
    id,
    prompt: async (input, options) => to("prompts", { ...options, ...(await promptOf(input)) }),
    submit: async (input, options) =>
      to("prompts", { ...options, ...(await promptOf(input)) }, "respond-async"),
    send: (body, { key = newKey(), signal } = {}) =>
      connection.json(`${path}/events`, {
        method: "POST",
        body,
        signal,
        headers: { "idempotency-key": key },
      }),
    events: (options = {}) => followEvents(connection, `${path}/events`, options),
    info: () => connection.json(path),
    pending: async () =>
      (await connection.json<{ pending: PendingCall[] }>(`${path}/approvals`)).pending,
    approve: ({ seq, session }, options) =>
      to("approvals", { ...options, seq, session, approved: true }),
    deny: ({ seq, session }, options) =>
      to("approvals", { ...options, seq, session, approved: false }),
    unsettled: async () =>
      (await connection.json<{ unsettled: UnsettledCall[] }>(`${path}/settlements`)).unsettled,
    settle: ({ seq, session }, outcome) => to("settlements", { ...outcome, seq, session }),
    cancel: async (options) => (await to<{ cancelled: boolean }>("cancel", options)).cancelled,
    resume: (options) => to("resume", options),
    undo: (options) => to("undo", options),
    rewind: (options) => to("rewind", options),
    fork: async (options) => sessionOf(connection, (await to<SessionInfo>("fork", options)).id),
    remove: (query) =>
      connection.json<void>(path, { method: "DELETE", query }).catch((error) => {
        // An earlier attempt may have removed the session, and lost its answer.
        if (!hasCode(error, "unknown_session")) throw error;
      }),
  };
}

function post<Result>(
  connection: Connection,
  path: string,
  options: object,
  prefer?: string,
): Promise<Result> {
  const { key = newKey(), signal, ...body } = options as KeyOption & Abortable;
  return connection.json(path, {
    method: "POST",
    body,
    signal,
    headers: { "idempotency-key": key, prefer },
  });
}

async function promptOf(input: RemotePrompt): Promise<object> {
  if (!Array.isArray(input)) return { text: input };
  const parts = input.map(async (part) =>
    part.type === "file" ? { ...part, data: await base64Of(part.data) } : part,
  );
  return { parts: await Promise.all(parts) };
}

async function base64Of(data: Uint8Array | Blob | string): Promise<string> {
  if (typeof data === "string") return data;
  const bytes = data instanceof Uint8Array ? data : new Uint8Array(await data.arrayBuffer());
  // A call takes only so many arguments, so the bytes are turned into text in pieces.
  const size = 0x8000;
  const pieces = Array.from({ length: Math.ceil(bytes.length / size) }, (_, nth) =>
    bytes.subarray(nth * size, (nth + 1) * size),
  );
  return btoa(pieces.map((piece) => String.fromCharCode(...piece)).join(""));
}
