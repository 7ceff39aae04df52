import { unwatchFile, watchFile } from "node:fs";
import { resolve } from "node:path";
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

/** An editor saves in several steps, and a checkout writes many files. */
const quietMs = 100;
/** By polling, which sees a file that is replaced, or is not there yet, on any file system. */
const pollMs = 150;
const retryMs = 500;

/** Resolves once the system has the config as it is now, and edits are being watched for. */
export async function watch(client: Client, config: string): Promise<{ close(): void }> {
  const watcher = new Watcher(client, resolve(config));
  await watcher.review();
  return watcher;
}

/** A change to a file only says when to look. What is done follows from the files' contents. */
class Watcher {
  readonly #client: Client;
  readonly #config: string;
  readonly #watched = new Set<string>();
  /** For each plugin: what it runs, and the digest of its sources when it was last loaded. */
  #loaded = new Map<string, { source: string; digest: string }>();
  #followed = "";
  #complaint = "";
  #timer: NodeJS.Timeout | undefined;
  #reviewing = Promise.resolve();
  #closed = false;

  constructor(client: Client, config: string) {
    const { bus } = client;
    this.#client = client;
    this.#config = config;
    // Another command may mount or swap a plugin, whose sources are then watched as well.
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
    this.#reviewing = this.#reviewing.then(async () => {
      if (this.#closed) return;
      const folder = resolve(this.#config, "..");
      await this.#followConfig().then(
        () => this.#complain(""),
        (error) => this.#complain(messageOf(error)),
      );
      await this.#swapEdited(folder).catch((error) => this.#complain(messageOf(error)));
    });
    return this.#reviewing;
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

  async #followConfig(): Promise<void> {
    this.#add([this.#config]);
    const settings = readConfig(this.#config);
    // With the sources, so that an entry which could not be followed is tried again once it is fixed.
    const sources = Object.values(settings.plugins).map((each) =>
      sourcesOf(mountConfigOf(each, settings.folder).source, settings.folder),
    );
    for (const { files } of sources) this.#add(files);
    const digest = settingsDigest([settings, sources]);
    if (digest === this.#followed) return;
    const followed = await this.#client.ask(systemCalls.configure, toJson(settings, "The config"));
    this.#followed = digest;
    for (const { name, did, error } of followed as ConfigChange[]) {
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
      // It may have been edited between being read and being watched.
      this.#reviewSoon();
    }
  }

  #complain(message: string): void {
    if (message && message !== this.#complaint && !this.#closed) printErr(`error: ${message}`);
    this.#complaint = message;
    // The config may name a file that is still to be written.
    if (message) this.#reviewSoon(retryMs);
  }
}
