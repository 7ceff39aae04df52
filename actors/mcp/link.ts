// What the stdio and HTTP links share: the interface that the bridge uses, the handshake, and the
// sending of one request through the SDK.
import {
  Client,
  ProtocolError,
  type RequestOptions,
  SdkError,
  SdkErrorCode,
  SdkHttpError,
  type Tool,
  type Transport,
  UnsupportedProtocolVersionError,
} from "@modelcontextprotocol/client";
import { maxTimeoutMs } from "../../protocol/async/deadlines.ts";
import { isObject, type JsonObject } from "../../protocol/json.ts";
import type { Secret } from "../../protocol/text/secrets.ts";
import type { OwnerSecretsSpec } from "./http/owner-secrets.ts";
import { watchForLateAnswers } from "./late-answers.ts";
import type { SignInSpec } from "./oauth/settings.ts";

/** A folder that a server is told to work in. */
export type Root = { uri: string; name: string };

export type ServerCommand = {
  command: string;
  args: string[];
  cwd: string;
  env: Record<string, string>;
  hungMs: number;
  secrets?: Secret[];
  roots?: Root[];
};
export type ServerAddress = {
  url: string;
  headers: Record<string, string>;
  secrets?: Secret[];
  roots?: Root[];
  /** Undefined for a server with an `Authorization` header of its own. */
  signIn?: SignInSpec;
  /** Set if some headers name a secret of the call's owner. Those are not in `headers`. */
  ownerSecrets?: OwnerSecretsSpec;
  /** The secrets that are masked in results too, as the tokens of a sign-in are. */
  maskedInAnswers?: Secret[];
};
export type ServerSpec = ServerCommand | ServerAddress;

export interface SendOptions extends Pick<RequestOptions, "signal" | "onprogress"> {
  /** Whether the request may be sent again if its answer is lost. */
  repeatable: boolean;
  /** The schema of the tool that is called, if it wants some arguments sent as headers too. */
  mirrored?: JsonObject;
}

/** A bridge's way to reach its server, which outlasts any one connection. */
export interface ServerLink {
  readonly capabilities: Record<string, unknown>;
  /** Whether the server speaks the protocol of 2026 or later. */
  readonly modern: boolean;
  request(method: string, params: JsonObject, sendOptions: SendOptions): Promise<JsonObject>;
  /** Resolves when a call that may change things can be sent. Rejects if the server is away. */
  ready(sendOptions: SendOptions): Promise<void>;
  close(): Promise<void>;
}

/** How long a server that refused `initialize` without saying why has to answer the probe. */
const probeMs = 10_000;

/** Accepts any result. The SDK's own schemas would refuse a whole list for one odd item. */
const anyResult = {
  "~standard": {
    version: 1 as const,
    vendor: "logos",
    validate: (value: unknown) => ({ value: (isObject(value) ? value : {}) as JsonObject }),
  },
};

/** Sends one request. The SDK's timeout is lifted, since the signal limits the call's time. */
export function sendRequest(
  client: Client,
  method: string,
  params: JsonObject,
  { signal, onprogress, mirrored }: Partial<SendOptions> = {},
): Promise<JsonObject> {
  const options = { signal, onprogress, timeout: maxTimeoutMs };
  if (!mirrored || !isModern(client))
    return client.request({ method, params }, anyResult, options) as Promise<JsonObject>;
  const call = params as { name: string };
  const toolDefinition = { name: call.name, inputSchema: mirrored } as Tool;
  return client.callTool(call, { ...options, toolDefinition }) as Promise<JsonObject>;
}

/** Whether the server did answer, either with an error or with a result that the SDK refuses. */
export function isAnswer(error: unknown): error is Error {
  const unusable = [SdkErrorCode.InvalidResult, SdkErrorCode.UnsupportedResultType];
  return (
    error instanceof ProtocolError || (error instanceof SdkError && unusable.includes(error.code))
  );
}

export function isModern(client: Client): boolean {
  return client.getProtocolEra() === "modern";
}

/**
 * Opens with `initialize`, and probes for the newer protocol only if that is refused. Probing first
 * ends some servers, and would start every other one twice. A server that speaks only the newer
 * protocol may refuse with any error. Without `roots` the capability is not declared, because a
 * server may put a client's roots in place of the folders that it was started with.
 */
export async function handshake(
  transport: () => Transport,
  onToolsChanged: () => void,
  roots?: Root[],
): Promise<Client> {
  const connect = async (mode: "legacy" | "auto", timeoutMs?: number): Promise<Client> => {
    const tools = { autoRefresh: false, debounceMs: 0, onChanged: onToolsChanged };
    const client = new Client(
      { name: "logos", version: "1" },
      {
        versionNegotiation: { mode, probe: { timeoutMs } },
        listChanged: { tools },
        ...(roots && { capabilities: { roots: {} } }),
      },
    );
    // The newer protocol asks for roots within a call's result, and the SDK answers that here too.
    if (roots) client.setRequestHandler("roots/list", () => ({ roots }));
    // Some servers announce changes without having said that they would.
    client.setNotificationHandler("notifications/tools/list_changed", onToolsChanged);
    client.setNotificationHandler("notifications/message", ({ params: { level, data } }) =>
      console.error(`${level}: ${typeof data === "string" ? data : JSON.stringify(data)}`),
    );
    await client.connect(transport(), { timeout: maxTimeoutMs });
    if (client.transport) watchForLateAnswers(client.transport);
    return client;
  };
  return connect("legacy").catch((refusal) => {
    if (refusal instanceof UnsupportedProtocolVersionError || /-32022/.test(String(refusal)))
      return connect("auto");
    const status = refusal instanceof SdkHttpError ? refusal.status : 0;
    const isRefusedOverHttp = status >= 400 && status !== 401 && status !== 403;
    if (!isAnswer(refusal) && !isRefusedOverHttp) throw refusal;
    // If the probe fails too, the first refusal is the one that says what is wrong.
    return connect("auto", probeMs).catch(() => Promise.reject(refusal));
  });
}
