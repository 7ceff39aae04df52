// Runs `logos up --watch`: applies edits to the config, and swaps a plugin when its sources change.
// A change to a file only triggers a review. The review compares digests of the files' contents to
// decide what to do.
import { unwatchFile, watchFile } from "node:fs";
import { resolve } from "node:path";
import { SerialQueue } from "../../../protocol/async/serial-queue.ts";
import { messageOf } from "../../../protocol/errors.ts";
import { toJson } from "../../../protocol/json.ts";
import { systemCalls, systemNodes } from "../../../protocol/names.ts";
import type { ConfigChange } from "../../../supervision/plugins/assembly.ts";
import type { Client } from "../../client/client.ts";
import { readConfig } from "../../config/file.ts";
import { settingsDigest } from "../../specs/child.ts";
import { mountConfigOf } from "../../specs/plugin.ts";
import { sourcesOf } from "../../specs/sources.ts";
import { printErr } from "../output.ts";

/** The wait after a change, because an editor or a checkout writes in several steps. */
const quietMs = 100;
/** Polling sees a file that is replaced, or does not exist yet, on any file system. */
const pollMs = 150;
const retryMs = 500;

/** Resolves once the system has the current config, and edits are being watched for. */
export async function watch(client: Client, config: string): Promise<{ close(): void }> {
  const watcher = new Watcher(client, resolve(config));
  await watcher.review();
  return watcher;
}

class Watcher {
  readonly #client: Client;
  readonly #config: string;
  readonly #watched = new Set<string>();
  /** Each plugin's source, and the digest of its files when it was last loaded. */
  #loaded = new Map<string, { source: string; digest: string }>();
  #appliedDigest = "";
  #lastError = "";
  #timer: NodeJS.Timeout | undefined;
  readonly #reviews = new SerialQueue();
  #closed = false;

  constructor(client: Client, config: string) {
    const { bus } = client;
    this.#client = client;
    this.#config = config;
    // Another command may mount or swap a plugin, whose sources must then be watched as well.
    const rows = (): string =>
      bus.table
        .nodes()
        .flatMap(({ role, incarnation }) => (role === "tool" ? incarnation : []))
        .join();
    let seen = rows();
    bus.changes.listen(() => {
      if (seen !== rows()) this.#reviewSoon();
      seen = rows();
    });
  }

  review(): Promise<void> {
    return this.#reviews.run(async () => {
      if (this.#closed) return;
      const folder = resolve(this.#config, "..");
      await this.#applyConfig().then(
        () => this.#reportError(""),
        (error) => this.#reportError(messageOf(error)),
      );
      await this.#swapEdited(folder).catch((error) => this.#reportError(messageOf(error)));
    });
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
    for (const file of this.#watched) unwatchFile(file);
  }

  #reviewSoon(delayMs = quietMs): void {
    clearTimeout(this.#timer);
    if (!this.#closed) this.#timer = setTimeout(() => void this.review(), delayMs);
  }

  async #applyConfig(): Promise<void> {
    this.#add([this.#config]);
    const settings = readConfig(this.#config);
    // The digest includes the sources, so that an entry that failed is tried again once its file is
    // fixed.
    const sources = Object.values(settings.plugins).map((each) =>
      sourcesOf(mountConfigOf(each, settings.folder).source, settings.folder),
    );
    for (const { files } of sources) this.#add(files);
    const digest = settingsDigest([settings, sources]);
    if (digest === this.#appliedDigest) return;
    const changes = await this.#client.ask(systemCalls.configure, toJson(settings, "The config"));
    this.#appliedDigest = digest;
    for (const { name, did, error } of changes as ConfigChange[]) {
      printErr(error ? `error: ${error}` : `· ${did} ${name}, to follow the config`);
      if (name !== systemNodes.model && !error) this.#loaded.delete(name);
    }
  }

  async #swapEdited(folder: string): Promise<void> {
    const before = this.#loaded;
    const loaded: typeof before = new Map();
    for (const { id: name, source, state } of await this.#client.processes()) {
      if (!source || state === "leaving") continue;
      const { files, digest } = sourcesOf(source, folder);
      const now = { source: JSON.stringify(source), digest };
      const last = before.get(name) ?? now;
      this.#add(files);
      loaded.set(name, now);
      if (last.source !== now.source || last.digest === digest) continue;
      await this.#client.assemble(systemCalls.swap, { name }).then(
        () => printErr(`· swapped ${name}`),
        (error) => printErr(`error: ${messageOf(error)}`),
      );
    }
    this.#loaded = loaded;
  }

  #add(files: string[]): void {
    for (const file of files) {
      if (this.#closed || this.#watched.has(file)) continue;
      this.#watched.add(file);
      watchFile(file, { interval: pollMs }, () => this.#reviewSoon());
      // The file may have been edited between being read and being watched.
      this.#reviewSoon();
    }
  }

  #reportError(message: string): void {
    if (message && message !== this.#lastError && !this.#closed) printErr(`error: ${message}`);
    this.#lastError = message;
    // Retry, because the config may name a file that is still to be written.
    if (message) this.#reviewSoon(retryMs);
  }
}
