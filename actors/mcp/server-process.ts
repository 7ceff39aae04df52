import type { ChildProcessWithoutNullStreams } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import {
  type JSONRPCMessage,
  serializeMessage,
  type Transport,
} from "@modelcontextprotocol/client";
import spawn from "cross-spawn";
import { LogosError, messageOf, systemCode } from "../../protocol/errors.ts";
import { isObject, maxValueBytes } from "../../protocol/json.ts";
import type { Program } from "./link.ts";

export type Death = { how: string; signal: NodeJS.Signals | null; said: string };

/** Twice a result's limit, since a server may give its content as text and as structure. */
const maxLineBytes = 2 * maxValueBytes + 1024 * 1024;
const endBytes = 1000;
const keptOutputChars = 1000;
/** Between its exit and the end of its output, whichever comes first. */
const lastWordsMs = 100;
/** For it to save its state and leave, once its input has been closed. */
const leaveMs = 1000;

/**
 * MCP's stdio transport, for a server that may misbehave. The SDK's drops a stray line in silence,
 * does not say how the process ended, and never notices a wrapper's death while a helper lives.
 */
export class ServerProcess implements Transport {
  onmessage?: (message: JSONRPCMessage) => void;
  onclose?: () => void;
  /** Not called once it has been asked to close. */
  onDeath: (death: Death) => void = () => {};
  readonly #program: Program;
  #child: ChildProcessWithoutNullStreams | undefined;
  #line: Buffer[] = [];
  #lineBytes = 0;
  #said = "";
  #over = false;

  constructor(program: Program) {
    this.#program = program;
  }

  async start(): Promise<void> {
    const { command, args, cwd, env } = this.#program;
    if (!existsSync(cwd)) throw new LogosError("bad_config", `There is no folder ${cwd}.`);
    const options = { cwd, env: { ...process.env, ...env }, windowsHide: true };
    const child = spawn(command, args, options) as ChildProcessWithoutNullStreams;
    await once(child, "spawn").catch((error) => {
      throw new LogosError("bad_config", whyNotStarted(command, error));
    });
    this.#child = child;
    child.on("error", () => {}).stdin.on("error", () => {});
    child.stderr.setEncoding("utf8").on("data", (text: string) => this.#log(text));
    child.stdout.on("data", (chunk: Buffer) => this.#read(chunk));
    const died = async (): Promise<void> => {
      await Promise.race([once(child, "close"), sleep(lastWordsMs)]);
      const { exitCode, signalCode: signal } = child;
      const exit = exitCode === null ? "closed its output" : `exited with code ${exitCode}`;
      if (!this.#over)
        this.onDeath({
          how: signal ? `was killed by ${signal}` : exit,
          signal,
          said: this.#said.trim(),
        });
      this.#over = true;
    };
    child.once("exit", died).stdout.once("end", died);
  }

  async send(message: JSONRPCMessage): Promise<void> {
    this.#child?.stdin.write(serializeMessage(message));
  }

  /** Whatever is left of it is ended with the plugin's process group. */
  async close(): Promise<void> {
    const child = this.#child;
    const running = !this.#over && child?.exitCode === null && child.signalCode === null;
    this.abandon();
    child?.stdin.end();
    if (running)
      await Promise.race([once(child, "exit"), sleep(leaveMs, undefined, { ref: false })]);
  }

  /** For one that is about to be killed. */
  abandon(): void {
    this.#over = true;
    this.onclose?.();
  }

  #read(chunk: Buffer): void {
    for (let from = 0; from < chunk.length; ) {
      const end = chunk.indexOf("\n", from);
      const piece = chunk.subarray(from, end < 0 ? undefined : end);
      this.#lineBytes += piece.length;
      this.#line.push(piece);
      // Of a line that is too long, only the ends are kept, to find which call it answers.
      if (this.#lineBytes > maxLineBytes) {
        const kept = Buffer.concat(this.#line);
        this.#line = [Buffer.concat([kept.subarray(0, endBytes), kept.subarray(-endBytes)])];
      }
      if (end < 0) return;
      const line = Buffer.concat(this.#line).toString();
      if (this.#lineBytes > maxLineBytes) this.#refuseLong(line);
      else this.#hear(line.trim());
      [this.#line, this.#lineBytes, from] = [[], 0, end + 1];
    }
  }

  #hear(line: string): void {
    // A print with no line end runs on into the next message.
    const starts = [0, line.search(/\{\s*"(jsonrpc|result|error|method|id)"\s*:/)];
    for (const start of starts) {
      const messages = messagesIn(line.slice(start));
      if (start < 0 || !messages) continue;
      if (start > 0) this.#log(`${line.slice(0, start)}\n`);
      for (const message of messages) this.onmessage?.(message);
      return;
    }
    if (line) this.#log(`${line.slice(0, keptOutputChars)}\n`);
  }

  #refuseLong(ends: string): void {
    const [, id] =
      /^[^[{]*\{[^[{]*?"id"\s*:\s*(\d+)/.exec(ends) ??
      /"id"\s*:\s*(\d+)[^[\]{}]*\}\s*$/.exec(ends) ??
      [];
    const message = `its answer is over the limit of ${maxValueBytes / 2 ** 20} MiB. The tool did run`;
    if (id) this.onmessage?.({ jsonrpc: "2.0", id: Number(id), error: { code: -32603, message } });
    else this.#log("It wrote a line that is too long to read.\n");
  }

  #log(text: string): void {
    this.#said = (this.#said + text).slice(-keptOutputChars);
    process.stderr.write(text);
  }
}

/** Tidied, because the SDK ignores an answer with a stray field, and its call would hang. */
function messagesIn(text: string): JSONRPCMessage[] | undefined {
  let parsed: unknown[];
  try {
    parsed = [JSON.parse(text)].flat();
  } catch {
    return undefined;
  }
  const messages = parsed
    .filter(isObject)
    .flatMap(({ jsonrpc, id, method, params, result, error }) => {
      const base = { jsonrpc, ...(id != null && { id }) };
      if (jsonrpc !== "2.0") return [];
      if (typeof method === "string")
        return { ...base, method, ...(isObject(params) && { params }) };
      if (!error) return { ...base, result: isObject(result) ? result : { content: result ?? [] } };
      const { code, data } = isObject(error) ? error : { code: 0, data: undefined };
      return {
        ...base,
        error: { code: Number.isInteger(code) ? code : -32603, message: messageOf(error), data },
      };
    });
  return messages.length > 0 ? (messages as JSONRPCMessage[]) : undefined;
}

function whyNotStarted(command: string, error: unknown): string {
  const shown = JSON.stringify(command);
  if (systemCode(error) === "EACCES")
    return `The command ${shown} is not a program that may be run.`;
  if (systemCode(error) !== "ENOENT") return `Cannot run ${shown}: ${messageOf(error)}.`;
  const advice =
    /\s[-/]/.test(command) || /^[^\\/]+\s/.test(command)
      ? 'Put its arguments in "args".'
      : "Install it, or give its full path.";
  return `The command ${shown} was not found. ${advice}`;
}
