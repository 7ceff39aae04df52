import {
  closeSync,
  type FSWatcher,
  fstatSync,
  mkdirSync,
  openSync,
  readFileSync,
  readSync,
  rmSync,
  truncateSync,
  watch,
  writeFileSync,
} from "node:fs";
import { dirname } from "node:path";
import { StringDecoder } from "node:string_decoder";
import { attempt } from "./attempt.ts";

const maxSpoolBytes = 1024 * 1024;
const gatherMs = 10;

/**
 * The file that one process writes its output to. A pipe would break when the supervisor died, and
 * could not be handed to the next. How far it has been read is kept beside it, for the same reason.
 */
export class OutputFile {
  /** Undefined on a full disk, where a process can still work without its output. */
  readonly fd: number | undefined;
  readonly #file: string;
  readonly #onText: (text: string) => void;
  readonly #decoder = new StringDecoder();
  #watcher: FSWatcher | undefined;
  #timer: NodeJS.Timeout | undefined;
  #offset = 0;

  constructor(file: string, onText: (text: string) => void) {
    this.#file = file;
    this.#onText = onText;
    this.fd = attempt(() => {
      // Not recursive: a home that has been removed must stay so.
      attempt(() => mkdirSync(dirname(file), { mode: 0o700 }));
      return openSync(file, "a+", 0o600);
    });
    this.#offset = Number(attempt(() => readFileSync(`${file}.read`, "utf8"))) || 0;
    // Only for promptness. The supervisor's tick reads as well.
    this.#watcher = attempt(() =>
      watch(file, () => {
        this.#timer ??= setTimeout(() => this.read(), gatherMs);
      }).on("error", () => {}),
    );
  }

  read(): void {
    const { fd } = this;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (fd === undefined) return;
    const { size } = fstatSync(fd);
    if (size === this.#offset) return;
    // A shell's `> /dev/stderr` empties the file.
    const unread = size < this.#offset ? 0 : this.#offset;
    const start = Math.max(unread, size - maxSpoolBytes);
    const bytes = Buffer.alloc(size - start + 64 * 1024);
    const count = readSync(fd, bytes, 0, bytes.length, start);
    this.#offset = start + count;
    if (this.#offset > maxSpoolBytes) attempt(() => this.#empty());
    attempt(() => writeFileSync(`${this.#file}.read`, String(this.#offset)));
    const gap = start > unread ? `\n[${start - unread} bytes came too fast to keep]\n` : "";
    this.#onText(gap + this.#decoder.write(bytes.subarray(0, count)));
  }

  /** Once nothing writes to it. */
  remove(): void {
    this.read();
    this.#watcher?.close();
    if (this.fd !== undefined) closeSync(this.fd);
    for (const file of [this.#file, `${this.#file}.read`]) attempt(() => rmSync(file));
  }

  /** By its name, since Windows will not cut a file through a handle that appends. */
  #empty(): void {
    truncateSync(this.#file);
    this.#offset = 0;
  }
}
