// Opens a connection to NATS, for `Nats`. The client then dials again for ever, whatever the reason
// that it was dropped or refused, and reads its credentials and TLS files anew each time.
import { readFileSync } from "node:fs";
import {
  type Auth,
  connect,
  credsAuthenticator,
  errors,
  type NatsConnection,
} from "@nats-io/transport-node";
import { LogosError, messageOf } from "../errors.ts";
import { type ClusterSettings, describeNats, serversOf } from "./settings.ts";

export interface DialOptions {
  /**
   * Retries until NATS answers, which suits a process that is killed when its lease runs out. The
   * default is false.
   */
  waitForever?: boolean;
  /** Returns the machine's current settings, whose credentials may be newer than the first ones. */
  currentSettings?: () => ClusterSettings | undefined;
}

export interface DialResult {
  connection: NatsConnection;
  /** The error for a refused login, until a later login succeeds. */
  refusal: LogosError | undefined;
}

const connectTimeoutMs = 4000;

export async function dialNats(
  settings: ClusterSettings,
  options: DialOptions,
): Promise<DialResult> {
  const { waitForever = false, currentSettings } = options;
  const { nats, tls } = settings;
  const secure = tls !== undefined || nats.some((url) => new URL(url).protocol === "tls:");
  // A command or a supervisor has just read its config, which is newer than the settings in the
  // home.
  let settingsAreFresh = !waitForever;
  let unreadable: LogosError | undefined;
  const refused = (): LogosError => {
    const advice = 'Check "user" and "password", "token" or "creds" in the config\'s "cluster".';
    const message = `${describeNats(settings)} has refused the credentials. ${advice}`;
    return unreadable ?? new LogosError("bad_config", message);
  };
  // The authenticator must not throw, or the client would close for good. A file may be missing
  // only while it is being replaced.
  const authenticator = (nonce?: string): Auth => {
    try {
      unreadable = undefined;
      return credentialsOf((settingsAreFresh ? undefined : currentSettings?.()) ?? settings, nonce);
    } catch (error) {
      const message = `Cannot read the credentials for NATS: ${messageOf(error)}.`;
      unreadable = new LogosError("bad_config", message);
      return undefined;
    }
  };
  const connection = await connect({
    authenticator,
    ...(secure && { tls: { caFile: tls?.ca, certFile: tls?.cert, keyFile: tls?.key } }),
    name: `logos ${settings.name} ${settings.machine}`,
    servers: serversOf(settings),
    timeout: connectTimeoutMs,
    waitOnFirstConnect: waitForever,
    maxReconnectAttempts: -1,
    ignoreAuthErrorAbort: true,
    reconnectTimeWait: 250,
    noAsyncTraces: true,
  }).catch((error) => {
    throw isRefusal(error) ? refused() : unreachable(settings, error);
  });
  settingsAreFresh = false;
  const result: DialResult = { connection, refusal: undefined };
  void (async () => {
    for await (const status of connection.status()) {
      if (status.type === "reconnect") result.refusal = undefined;
      if (status.type === "error" && isRefusal(status.error)) result.refusal = refused();
    }
  })();
  return result;
}

function isRefusal(error: unknown): boolean {
  const { AuthorizationError, UserAuthenticationExpiredError } = errors;
  return error instanceof AuthorizationError || error instanceof UserAuthenticationExpiredError;
}

function unreachable(settings: ClusterSettings, error: unknown): LogosError {
  const reason = messageOf(error);
  const advice = /tls|ssl|certificate/i.test(reason)
    ? 'Check "tls" in the config\'s "cluster".'
    : 'Start it with `nats-server --jetstream`, or correct "nats" in the config\'s "cluster".';
  return new LogosError(
    "storage_failed",
    `Cannot reach ${describeNats(settings)}: ${reason}. ${advice}`,
  );
}

function credentialsOf(settings: ClusterSettings, nonce: string | undefined): Auth {
  const { nats, creds } = settings;
  // Read the URL as NATS's own tools do: a user name with no password is a token.
  const { username = "", password = "" } =
    nats.map((url) => new URL(url)).find((url) => url.username) ?? {};
  const [first, second] = [username, password].map((each) => decodeURIComponent(each) || undefined);
  return {
    user: settings.user ?? (second && first),
    pass: settings.password ?? second,
    auth_token: settings.token ?? (second ? undefined : first),
    ...(creds && credsAuthenticator(readFileSync(creds))(nonce)),
  } as Auth;
}
