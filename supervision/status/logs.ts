// Writes each child's log, which holds its output and its deaths through all of its restarts. The
// supervisor appends to it, and `logos logs` and the inspector read it. A log is two files, and the
// older is dropped when the newer is full.
import {
  appendFileSync,
  closeSync,
  fstatSync,
  mkdirSync,
  openSync,
  readSync,
  renameSync,
  statSync,
} from "node:fs";
import { basename, dirname, join } from "node:path";
import { isModelNode, systemNodes } from "../../protocol/names.ts";
import { otherOwnerOf } from "../../store/home/owner.ts";
import { describeExit } from "../children/restart-policy.ts";
import { attempt } from "../os/attempt.ts";

/** The size limit of each of a child's two files. */
export const maxLogBytes = 1024 * 1024;

/** The log of turns and failed calls, to which each worker appends lines of JSON. No child has this id. */
export const turnLogId = "logos:turns";

type Item = { id: string } & ({ output: string } | { death: string; failure?: string });

/** The id of a plugin's new version has this ending, until its swap is complete. */
const newVersion = /:next$/;

/** Formats the line that Logos writes to a child's log when the child dies. */
export function logLine(death: string, subject = "It", failure?: string): string {
  return `[logos ${new Date().toISOString()}] ${subject} ${death}.${failure ? ` ${failure}` : ""}\n`;
}

export class Logs {
  readonly folder: string;

  constructor(home: string) {
    this.folder = join(home, "logs");
  }

  /**
   * Returns the older file, and the one that is being written. A machine's model nodes share a log, and so
   * do a plugin's two versions in a swap.
   */
  filesOf(id: string): [string, string] {
    const name = isModelNode(id) ? systemNodes.model : id.replace(newVersion, "");
    const file = join(this.folder, `${encodeURIComponent(name)}.log`);
    return [`${file}.1`, file];
  }

  /** Returns the id of the child that one of the files in `folder` is about. */
  idOf(file: string): string | undefined {
    return attempt(() => decodeURIComponent(basename(file).replace(/\.log(\.1)?$/, "")));
  }

  /** Returns the end of the file that is being written. */
  tail(id: string, bytes: number): string {
    const fd = attempt(() => openSync(this.filesOf(id)[1], "r"));
    if (fd === undefined) return "";
    const buffer = Buffer.alloc(bytes);
    const from = Math.max(fstatSync(fd).size - bytes, 0);
    const length = attempt(() => readSync(fd, buffer, 0, bytes, from)) ?? 0;
    closeSync(fd);
    return buffer.toString("utf8", 0, length);
  }

  /** Adds a line of Logos's own to a log. */
  note(id: string, line: string): void {
    this.add({ id, output: `[logos ${new Date().toISOString()}] ${line}\n` });
  }

  /** Logs a kill that no supervisor will see. `why` completes a sentence that starts with "It". */
  logKill(id: string, why: string): void {
    if (otherOwnerOf(dirname(this.folder)) !== undefined) return;
    this.add({ id, death: describeExit({ code: null, signal: "SIGKILL", why }) });
  }

  add(item: Item): void {
    const [earlier, file] = this.filesOf(item.id);
    const subject = newVersion.test(item.id) ? "Its new version" : "It";
    const text = "death" in item ? logLine(item.death, subject, item.failure) : item.output;
    const bytes = Buffer.from(text).subarray(-maxLogBytes);
    const size = attempt(() => statSync(file).size);
    if (size === undefined) attempt(() => mkdirSync(this.folder, { mode: 0o700 }));
    else if (size + bytes.length > maxLogBytes) attempt(() => renameSync(file, earlier));
    attempt(() => appendFileSync(file, bytes, { mode: 0o600 }));
  }
}
