/** Why something failed. Programs branch on the code; the message is for people and models. */
export type ErrorCode =
  // The user's input
  | "bad_config"
  | "bad_usage"
  | "not_json"
  | "too_large"
  // Calls
  | "unknown_tool"
  | "invalid_arguments"
  | "tool_failed"
  | "missing_need"
  | "provider_failed"
  | "timeout"
  | "cancelled"
  | "outcome_unknown"
  | "approval_required"
  | "denied"
  | "result_withheld"
  // The assembly, and undo
  | "unknown_plugin"
  | "mount_failed"
  | "undo_failed"
  | "conflict"
  // Sessions
  | "unknown_session"
  | "unknown_schedule"
  | "session_held"
  | "settlement_required"
  | "round_limit"
  | "token_limit"
  | "context_full"
  | "model_failed"
  | "invalid_output"
  | "agent_failed"
  | "event_refused"
  | "chart_changed"
  // The transcript
  | "storage_failed"
  | "fenced"
  | "bad_transcript"
  // The bus and the system
  | "unauthorized"
  | "bad_version"
  | "bad_message"
  | "id_taken"
  | "no_recipient"
  | "link_lost"
  | "stopping"
  | "not_running"
  | "already_running"
  | "internal"
  // The HTTP server
  | "forbidden"
  | "not_found"
  | "rate_limited";

/** An error as it is sent and stored. */
export type Failure = { code: ErrorCode; message: string };

/** Every error that Logos raises. */
export class LogosError extends Error {
  override readonly name = "LogosError";
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

const maxMessageChars = 8_000;

/** Returns the text of anything that can be thrown, cut short enough to send and store. */
export function messageOf(thrown: unknown): string {
  const text = describe(thrown);
  const short = text.length > maxMessageChars ? `${text.slice(0, maxMessageChars)}…` : text;
  return short.toWellFormed();
}

function describe(thrown: unknown): string {
  if (typeof thrown !== "object" || thrown === null) return String(thrown);
  try {
    if ("message" in thrown && typeof thrown.message === "string" && thrown.message)
      return thrown.message;
    return String(thrown instanceof Error ? thrown.name : JSON.stringify(thrown));
  } catch {
    return "an object that cannot be printed";
  }
}

export function toFailure(thrown: unknown): Failure {
  const code = thrown instanceof LogosError ? thrown.code : "internal";
  return { code, message: messageOf(thrown) };
}

export function toError(failure: Failure): LogosError {
  return new LogosError(failure.code, failure.message);
}

/** Returns an error with the code of `cause`, whose message begins with `sentence`. */
export function prefixed(sentence: string, cause: unknown): LogosError {
  const { code, message } = toFailure(cause);
  return new LogosError(code, `${sentence} ${message}`, { cause });
}

export function connectionClosed(): LogosError {
  return new LogosError("not_running", "This connection to Logos was closed.");
}

export function hasCode(thrown: unknown, ...codes: ErrorCode[]): thrown is LogosError {
  return thrown instanceof LogosError && codes.includes(thrown.code);
}

/** The `code` of an error from Node or SQLite, such as `ENOENT`. */
export function systemCode(thrown: unknown): string {
  return thrown instanceof Error && "code" in thrown ? String(thrown.code) : "";
}
