// Runs an MCP server as a child process for `StdioLink`. It reads the server's messages, logs
// whatever else the server prints, and reports how the server ended.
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
import { LogosError, messageOf, systemCode } from "../../../protocol/errors.ts";
import { maskSecrets } from "../../../protocol/text/secrets.ts";
import { endChars } from "../../http/messages.ts";
import type { ServerCommand } from "../link.ts";
import { unquoteLongIntegers } from "../long-integers.ts";
import { maxMessageBytes, ServerMessages } from "../server-messages.ts";
import { TruncatingLineSplitter } from "./line-splitter.ts";

export type ServerExit = { how: string; signal: NodeJS.Signals | null; output: string };

const shownOutputChars = 1000;
/** More is kept than is shown, so that a secret is whole when it is masked. */
const keptOutputChars = 16_000;
/** A server may print an answer for debugging, in part or over several lines, and then send it. */
const realAnswerMs = 250;
/**
 * How long to wait, after the server exits or closes its output, for the rest of what it printed.
 */
const finalOutputMs = 100;
/** How long the server has to save its state and exit, once its input has been closed. */
const exitGraceMs = 1000;

/**
 * MCP's stdio transport, for a server that may misbehave. The SDK's drops a stray line in silence,
 * does not say how the process ended, and never notices a wrapper's death while a helper lives.
 */
export class ServerProcess implements Transport {
  onmessage?: (message: JSONRPCMessage) => void;
  onclose?: () => void;
  /** Called when the server dies, unless it has been asked to close. */
  readonly #onExit: (exit: ServerExit) => void;
  readonly #command: ServerCommand;
  #child: ChildProcessWithoutNullStreams | undefined;
  readonly #messages = new ServerMessages();
  /** The start of what may be a message that is broken over several lines. */
  #brokenHead = "";
  #output = "";
  #isEnded = false;
  /** Set as soon as the server exits or closes its output unasked, before `#onExit` is called. */
  hasDied = false;

  constructor(command: ServerCommand, onExit: (exit: ServerExit) => void) {
    this.#command = command;
    this.#onExit = onExit;
  }

  async start(): Promise<void> {
    const { command, args, cwd, env } = this.#command;
    if (!existsSync(cwd)) throw new LogosError("bad_config", `There is no folder ${cwd}.`);
    const options = { cwd, env: { ...process.env, ...env }, windowsHide: true };
    const child = spawn(command, args, options) as ChildProcessWithoutNullStreams;
    await once(child, "spawn").catch((error) => {
      throw new LogosError("bad_config", whyNotStarted(command, error));
    });
    this.#child = child;
    child.on("error", () => {}).stdin.on("error", () => {});
    child.stderr.setEncoding("utf8").on("data", (text: string) => this.#log(text));
    const lines = new TruncatingLineSplitter(maxMessageBytes, endChars, {
      onLine: (line) => this.#receiveLine(line.trim()),
      onTooLong: (head, tail) => this.#refuseLong(head, tail),
    });
    child.stdout.on("data", (chunk: Buffer) => lines.feed(chunk));
    const died = async (): Promise<void> => {
      this.hasDied ||= !this.#isEnded;
      await Promise.race([once(child, "close"), sleep(finalOutputMs)]);
      const { exitCode, signalCode: signal } = child;
      const exit = exitCode === null ? "closed its output" : `exited with code ${exitCode}`;
      if (!this.#isEnded)
        this.#onExit({
          how: signal ? `was killed by ${signal}` : exit,
          signal,
          output: this.#output.slice(-shownOutputChars).trim(),
        });
      this.#isEnded = true;
    };
    child.once("exit", died).stdout.once("end", died);
  }

  async send(message: JSONRPCMessage): Promise<void> {
    this.#messages.noteSent(message);
    this.#child?.stdin.write(unquoteLongIntegers(serializeMessage(message)));
  }

  /**
   * Closes the server's input and waits briefly. Anything left ends with the plugin's process
   * group.
   */
  async close(): Promise<void> {
    const child = this.#child;
    const running = !this.#isEnded && child?.exitCode === null && child.signalCode === null;
    this.abandon();
    child?.stdin.end();
    if (running)
      await Promise.race([once(child, "exit"), sleep(exitGraceMs, undefined, { ref: false })]);
  }

  /** Stops reporting on a server that is about to be killed. */
  abandon(): void {
    this.#isEnded = true;
    this.onclose?.();
  }

  #receiveLine(line: string): void {
    // A print with no line end runs on into the next message.
    const messageStart = line.search(/\{\s*"(jsonrpc|result|error|method|id)"\s*:/);
    for (const start of messageStart > 0 ? [0, messageStart] : [0]) {
      const messages = this.#messages.read(line.slice(start));
      if (!messages) continue;
      this.#brokenHead = "";
      if (start > 0) this.#log(`${line.slice(0, start)}\n`);
      for (const message of messages) this.onmessage?.(message);
      return;
    }
    if (!line) return;
    this.#log(`${this.#mask(line.slice(0, keptOutputChars)).slice(0, shownOutputChars)}\n`);
    this.#refuseBroken(line, line === "{" ? 0 : messageStart);
  }

  /** An answer with a raw line end in it arrives as several lines, and any may hold its id. */
  #refuseBroken(line: string, messageStart: number): void {
    if (messageStart < 0 && !this.#brokenHead) return;
    const begun = messageStart < 0 ? this.#brokenHead + line : line.slice(messageStart);
    this.#brokenHead = begun.slice(0, endChars);
    const refusal = this.#messages.refuseBroken(this.#brokenHead, line.slice(-endChars));
    if (!refusal) return;
    this.#brokenHead = "";
    // The SDK ignores this if the call has been answered by then.
    setTimeout(() => this.onmessage?.(refusal), realAnswerMs).unref();
  }

  #refuseLong(head: string, tail: string | undefined): boolean {
    const refusal = this.#messages.refuseLong(head, tail);
    if (refusal) this.onmessage?.(refusal);
    else if (tail !== undefined) this.#log("It wrote a line that is too long to read.\n");
    return refusal !== undefined;
  }

  #log(text: string): void {
    this.#output = this.#mask((this.#output + text).slice(-keptOutputChars));
    process.stderr.write(text);
  }

  #mask(text: string): string {
    return maskSecrets(text, this.#command.secrets);
  }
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
