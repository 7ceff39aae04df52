// Reads and writes the small files in a home through which processes find each other:
// `system.json`, the token, the lease and the cluster's settings. The supervisor writes most of
// them, and clients and children read them. The keys of these records are stored, so they keep
// their old spelling.
import { randomBytes } from "node:crypto";
import { mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { RouterAddress } from "../../protocol/bus/router-bus.ts";
import { systemCode } from "../../protocol/errors.ts";
import type { ClusterSettings } from "../../protocol/nats/settings.ts";
import { assertOwner } from "../../store/home/owner.ts";
import { fileIdentity } from "../../store/home/same-file.ts";
import { storageError, storing } from "../../store/stream/storage-error.ts";
import type { ChildHistory, ChildKind, ChildSpec } from "../children/child-spec.ts";
import { retryWhileBusy } from "../os/busy-file.ts";
import type { AdoptableProcess } from "../os/os-process.ts";
import { isAlive, type ProcessId } from "../os/process-id.ts";
import type { KeepAliveClient } from "./keep-alive.ts";

/** What the next supervisor needs to adopt a child. `life` is the incarnation number. */
export type RecordedTask = {
  task: string;
  id: string;
  kind: ChildKind;
  life: number;
  restarts: number;
  /** A task with no digest is never adopted. */
  digest?: string;
  /** The process to send SIGTERM to, if the process group's leader is only a wrapper. */
  drainer?: ProcessId;
  /** The spec of a task that a cluster's leader assigned, because no local config describes it. */
  plan?: Omit<ChildSpec, "launch">;
};

export type RecordedProcess = AdoptableProcess & { tasks: RecordedTask[] };

export type RecordedEnd = ChildHistory & { id: string; digest?: string };

/** The contents of `system.json`. A clean stop removes it, so one left behind means a kill. */
export interface SystemRecord {
  supervisor: ProcessId;
  /** The home's path when this was written, which reveals a later move or copy. */
  home?: string;
  /** The router's address, once it has one. */
  url?: string;
  /** The address of the supervisor's control channel. */
  tether?: string;
  /** Whether the system keeps running until `logos down`. */
  detached?: boolean;
  /** The clients that keep the system running. */
  holders?: KeepAliveClient[];
  /** The machine's name in a cluster. */
  machine?: string;
  /** The NATS servers that the machine cannot reach, while it has no lease. */
  cutOff?: string;
  /** Why the machine has no lease and what to do about it, if NATS gave a reason. */
  cutOffBy?: string;
  children: RecordedProcess[];
  /** Plugins that have finished or failed. The next supervisor must not start them again. */
  ended?: RecordedEnd[];
}

/** The inspector has its own token, so that the bus's token is never in a browser's history. */
export type InspectorRecord = { port: number; token: string };

/** `life` is the lease id. Unless it is renewed, this machine's processes must die by `until`. */
export type LeaseRecord = { life: string; until: number };

/** The processes that wait to replace a detached system's supervisor, and how long it may be frozen. */
export type ReviversRecord = { processes: ProcessId[]; hungMs: number };

export const defaultHome = ".logos";

/** The folder that holds a system's data. */
export class Home {
  readonly path: string;
  readonly #recordFile: string;
  readonly #tokenFile: string;
  readonly #inspectorFile: string;

  constructor(path: string) {
    this.path = path;
    this.#recordFile = join(path, "system.json");
    this.#tokenFile = join(path, "token");
    this.#inspectorFile = join(path, "inspector");
  }

  create(): void {
    assertOwner(this.path);
    storing(this.path, () => {
      const made = mkdirSync(this.path, { recursive: true, mode: 0o700 });
      // Write `.gitignore` only in a folder that Logos made. In any other, it would hide the user's
      // files.
      if (made) writeFileSync(join(this.path, ".gitignore"), "*\n");
    });
  }

  /**
   * Returns the bus's token, and creates one if there is none. Only the owner of the home's lock
   * may call this.
   */
  token(): string {
    const token = this.knownToken() || randomBytes(32).toString("hex");
    replace(this.#tokenFile, token);
    return token;
  }

  record(): SystemRecord | undefined {
    const record = readJson<SystemRecord>(this.#recordFile);
    if (!record?.supervisor?.pid || !Array.isArray(record.children)) return undefined;
    return this.#relationTo(record) === "copied" ? undefined : record;
  }

  /** A moved home's processes still use the old path, so they can be stopped but not joined. */
  wasMovedSince(record: SystemRecord): boolean {
    return this.#relationTo(record) === "moved";
  }

  #relationTo({ home = this.path }: SystemRecord): "same" | "moved" | "copied" {
    if (home === this.path) return "same";
    const original = fileIdentity(home);
    if (original === undefined) return "moved";
    return original === fileIdentity(this.path) ? "same" : "copied";
  }

  /** Returns the record only if its supervisor is alive. */
  liveRecord(): SystemRecord | undefined {
    const record = this.record();
    return record && isAlive(record.supervisor) ? record : undefined;
  }

  /** Whether the supervisor, one of its children, or a process that would start another is alive. */
  isInUse(): boolean {
    const record = this.record();
    const clients = record?.holders?.map(({ process }) => process) ?? [];
    if (!record) return false;
    const revivers = this.revivers()?.processes ?? [];
    return [record.supervisor, ...record.children, ...clients, ...revivers].some(isAlive);
  }

  revivers(): ReviversRecord | undefined {
    const record = readJson<ReviversRecord>(join(this.path, "revivers.json"));
    return Array.isArray(record?.processes) ? record : undefined;
  }

  writeRevivers(record: ReviversRecord | undefined): void {
    const file = join(this.path, "revivers.json");
    if (record) replace(file, JSON.stringify(record));
    else rmSync(file, { force: true });
  }

  writeRecord(record: SystemRecord): void {
    replace(this.#recordFile, JSON.stringify({ ...record, home: this.path }));
  }

  removeRecord(): void {
    for (const file of [this.#recordFile, `${this.#recordFile}.new`]) rmSync(file, { force: true });
  }

  /**
   * Returns the address of the router (`url`), or of the supervisor's control channel (`tether`).
   */
  address(record = this.record(), of: "url" | "tether" = "url"): RouterAddress | undefined {
    const [url, token] = [record?.[of], this.knownToken()];
    return url && token ? { url, token } : undefined;
  }

  knownToken(): string | undefined {
    return read(this.#tokenFile)?.trim();
  }

  inspector(): InspectorRecord | undefined {
    const [, port, token] = /^(\d{1,5}) (\w{32,})$/.exec(read(this.#inspectorFile) ?? "") ?? [];
    return token ? { port: Number(port), token } : undefined;
  }

  writeInspector({ port, token }: InspectorRecord): void {
    assertOwner(this.path);
    replace(this.#inspectorFile, `${port} ${token}`);
  }

  /** Returns the cluster of the system that last ran here, which has its transcripts. */
  cluster(): ClusterSettings | undefined {
    return readJson(join(this.path, "cluster.json"));
  }

  writeCluster(settings: ClusterSettings | undefined): void {
    const file = join(this.path, "cluster.json");
    assertOwner(this.path);
    if (settings) replace(file, JSON.stringify(settings));
    else if (this.cluster()) rmSync(file, { force: true });
  }

  lease(): LeaseRecord | undefined {
    return readJson(join(this.path, "lease"));
  }

  writeLease(lease: LeaseRecord): void {
    replace(join(this.path, "lease"), JSON.stringify(lease));
  }

  /** Returns the id of the last erasure in a cluster that this machine has cleaned its home for. */
  erasure(): string | undefined {
    return read(join(this.path, "erasure"));
  }

  writeErasure(id: string): void {
    replace(join(this.path, "erasure"), id);
  }

  outputFile(name: string): string {
    return join(this.path, "spool", name);
  }
}

function read(file: string): string | undefined {
  try {
    return retryWhileBusy(() => readFileSync(file, "utf8"));
  } catch (error) {
    if (/^(ENOENT|ENOTDIR)$/.test(systemCode(error))) return undefined;
    throw storageError(error, file, "read");
  }
}

function readJson<T>(file: string): T | undefined {
  const text = read(file);
  try {
    return JSON.parse(text ?? "");
  } catch {
    // A power cut can leave the file empty. Nothing that it described is running then.
    return undefined;
  }
}

/** Replaces a file atomically, so that readers see the old text or the new. */
function replace(file: string, text: string): void {
  storing(file, () => {
    writeFileSync(`${file}.new`, text, { mode: 0o600 });
    retryWhileBusy(() => renameSync(`${file}.new`, file));
  });
}
