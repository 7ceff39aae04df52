// Reads the file that one process writes its output to, for `OsProcess`. Output goes to a file
// because a pipe would break when the supervisor died. The read offset is stored beside the file,
// so that the next supervisor can continue from it.
import {
  closeSync,
  existsSync,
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
import { storing } from "../../store/stream/storage-error.ts";
import { attempt } from "./attempt.ts";

const maxFileBytes = 1024 * 1024;
const batchMs = 10;

export class OutputFile {
  /** Undefined on a full disk. The process then runs with its output discarded. */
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
      // Do not create parent folders, because a home that has been removed must stay removed.
      attempt(() => mkdirSync(dirname(file), { mode: 0o700 }));
      return openSync(file, "a+", 0o600);
    });
    this.#offset = Number(attempt(() => readFileSync(`${file}.read`, "utf8"))) || 0;
    // The watcher only makes reads prompt. The supervisor's tick reads as well.
    this.#watcher = attempt(() =>
      watch(file, () => {
        this.#timer ??= setTimeout(() => this.read(), batchMs);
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
    // The file shrinks if a shell truncates it with `> /dev/stderr`.
    const unread = size < this.#offset ? 0 : this.#offset;
    const start = Math.max(unread, size - maxFileBytes);
    const bytes = Buffer.alloc(size - start + 64 * 1024);
    const count = readSync(fd, bytes, 0, bytes.length, start);
    this.#offset = start + count;
    if (this.#offset > maxFileBytes) attempt(() => this.#truncate());
    attempt(() => writeFileSync(`${this.#file}.read`, String(this.#offset)));
    const gap = start > unread ? `\n[${start - unread} bytes came too fast to keep]\n` : "";
    this.#onText(gap + this.#decoder.write(bytes.subarray(0, count)));
  }

  /** Empties the file, with whatever has not been read yet. */
  erase(): void {
    if (this.fd === undefined || !existsSync(this.#file)) return;
    storing(this.#file, () => this.#truncate());
    attempt(() => writeFileSync(`${this.#file}.read`, "0"));
  }

  /** Reads the rest, then deletes the file. Call this only once nothing writes to it. */
  remove(): void {
    this.read();
    this.#watcher?.close();
    if (this.fd !== undefined) closeSync(this.fd);
    for (const file of [this.#file, `${this.#file}.read`]) attempt(() => rmSync(file));
  }

  /** Truncates by name, because Windows cannot truncate through a handle that appends. */
  #truncate(): void {
    truncateSync(this.#file);
    this.#offset = 0;
  }
}
