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
import { dirname, join } from "node:path";
import { otherOwnerOf } from "../../store/home/owner.ts";
import { describeExit } from "../children/restart-policy.ts";
import { attempt } from "../os/attempt.ts";

/** Of each of a child's two files. */
const maxLogBytes = 1024 * 1024;

type Item = { id: string } & ({ output: string } | { death: string });

/** What Logos itself says in a child's log. */
export function logLine(death: string): string {
  return `[logos ${new Date().toISOString()}] It ${death}.\n`;
}

/** What each child has written, through all of its lives. */
export class Logs {
  readonly #folder: string;

  constructor(home: string) {
    this.#folder = join(home, "logs");
  }

  /** The earlier file, and the one that is being written. */
  filesOf(id: string): [string, string] {
    const file = join(this.#folder, `${encodeURIComponent(id)}.log`);
    return [`${file}.1`, file];
  }

  /** The end of the file that is being written. */
  tail(id: string, bytes: number): string {
    const fd = attempt(() => openSync(this.filesOf(id)[1], "r"));
    if (fd === undefined) return "";
    const buffer = Buffer.alloc(bytes);
    const from = Math.max(fstatSync(fd).size - bytes, 0);
    const length = attempt(() => readSync(fd, buffer, 0, bytes, from)) ?? 0;
    closeSync(fd);
    return buffer.toString("utf8", 0, length);
  }

  /** For a kill that no supervisor will tell of. `why` follows "It". */
  logKill(id: string, why: string): void {
    if (otherOwnerOf(dirname(this.#folder)) !== undefined) return;
    this.add({ id, death: describeExit({ code: null, signal: "SIGKILL", why }) });
  }

  add(item: Item): void {
    const [earlier, file] = this.filesOf(item.id);
    const text = "death" in item ? logLine(item.death) : item.output;
    const bytes = Buffer.from(text).subarray(-maxLogBytes);
    attempt(() => mkdirSync(this.#folder, { mode: 0o700 }));
    attempt(() => {
      if (statSync(file).size + bytes.length > maxLogBytes) renameSync(file, earlier);
    });
    attempt(() => appendFileSync(file, bytes, { mode: 0o600 }));
  }
}
