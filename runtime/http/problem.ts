// Turns errors into `application/problem+json` (RFC 9457). A caller is a stranger, so what it is told has
// no path, stack or command in it. The whole message goes to the server's log.
import { STATUS_CODES } from "node:http";
import { type ErrorCode, type Failure, LogosError, toFailure } from "../../protocol/errors.ts";

export type Problem = {
  type: "about:blank";
  title: string;
  status: number;
  code: ErrorCode;
  detail: string;
};

interface RefusalDetails {
  /** The default follows from the code. */
  status?: number;
  /** More members for the problem, such as the calls that await approval. */
  members?: object;
  headers?: Record<string, string>;
}

/** An error whose message was written for an HTTP caller, and is sent as it is. */
export class Refusal extends LogosError {
  readonly details: RefusalDetails;

  constructor(code: ErrorCode, message: string, details: RefusalDetails = {}) {
    super(code, message);
    this.details = details;
  }
}

/** Any other code is a 500. A client may retry a 429 and a 503, so no recorded outcome of a turn has those. */
const codesByStatus: Record<number, ErrorCode[]> = {
  400: ["bad_usage", "not_json", "invalid_arguments"],
  401: ["unauthorized"],
  403: ["forbidden", "denied"],
  404: ["unknown_session", "not_found"],
  409: [
    "conflict",
    "approval_required",
    "settlement_required",
    "session_held",
    "chart_changed",
    "event_refused",
    "cancelled",
    "undo_failed",
  ],
  413: ["too_large"],
  422: ["round_limit", "token_limit", "context_full", "invalid_output"],
  429: ["rate_limited"],
  502: ["model_failed"],
  503: ["storage_failed", "not_running", "stopping", "link_lost", "fenced"],
};

const statusByCode = new Map(
  Object.entries(codesByStatus).flatMap(([status, codes]) =>
    codes.map((code) => [code, Number(status)] as const),
  ),
);

/** The messages of these errors describe the deployment, so only an operator is given them. */
const substitutes: Partial<Record<ErrorCode, string>> = {
  internal: "The server failed.",
  bad_config: "The server is not set up for this.",
  bad_transcript: "The session's record is damaged.",
  storage_failed: "The server cannot reach its storage.",
  not_running: "The system behind this server is not running.",
  model_failed: "The model did not answer.",
  provider_failed: "A part of the system has failed.",
  agent_failed: "The agent failed.",
  chart_changed: "The session is on hold, because its agent has changed.",
};

const stackLine = /\n\s+(at |File ").*/g;
const absolutePath =
  /(?<![\w:/.~])(file:\/\/)?(\/|[A-Za-z]:\\)([^\s/\\'"`]+( [^\s/\\'"`]+){0,3}[/\\])+[^\s/\\'"`,)]*/g;

/** Removes stack traces, absolute paths, and the sentences that advise a command or a flag. */
export function withoutInternals(text: string): string {
  return text
    .replace(stackLine, "")
    .replace(absolutePath, "<path>")
    .split(/(?<=[.!?] |\n)/)
    .filter((sentence) => !/`logos |\badd --\w/.test(sentence))
    .join("")
    .trim();
}

export function publicFailure({ code, message }: Failure, isOperator: boolean): Failure {
  const substitute = isOperator ? undefined : substitutes[code];
  return { code, message: substitute ?? (withoutInternals(message) || `It failed with ${code}.`) };
}

export function problemOf(error: unknown, isOperator = false): Problem {
  const refusal = error instanceof Refusal ? error : undefined;
  const { code, message } = refusal ?? publicFailure(toFailure(error), isOperator);
  const status = refusal?.details.status ?? statusByCode.get(code) ?? 500;
  const title = STATUS_CODES[status] ?? "";
  return { type: "about:blank", title, status, code, detail: message, ...refusal?.details.members };
}

/** `format` adds what a protocol's own clients look for in an error. */
export function problemResponse(
  error: unknown,
  isOperator = false,
  format?: (problem: Problem) => object,
): Response {
  const problem = problemOf(error, isOperator);
  const { status } = problem;
  const mayRetry = status === 429 || status === 503;
  const headers = {
    "content-type": "application/problem+json",
    // OpenAI's clients would otherwise send a request again after a 409 or a 500.
    "x-should-retry": String(mayRetry),
    ...(mayRetry && { "retry-after": "1" }),
    ...(status === 401 && { "www-authenticate": "Bearer" }),
    ...(error instanceof Refusal && error.details.headers),
  };
  return new Response(JSON.stringify({ ...problem, ...format?.(problem) }), { status, headers });
}
