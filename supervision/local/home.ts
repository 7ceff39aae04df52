import { randomBytes } from "node:crypto";
import { mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { RouterAddress } from "../../protocol/bus/router-bus.ts";
import { systemCode } from "../../protocol/errors.ts";
import type { ClusterSettings } from "../../protocol/nats/settings.ts";
import { assertOwner } from "../../store/home/owner.ts";
import { fileIdentity } from "../../store/home/same-file.ts";
import { storageError, storing } from "../../store/stream/storage-error.ts";
import type { ChildHistory, ChildKind, ChildSpec } from "../children/machine.ts";
import { retryWhileBusy } from "../os/busy-file.ts";
import type { AdoptableProcess } from "../os/os-process.ts";
import { isAlive, type ProcessId } from "../os/process-id.ts";
import type { KeepAliveClient } from "./keep-alive.ts";

/** One life of a child, with what the next supervisor needs in order to adopt it. */
export type RecordedTask = {
  task: string;
  id: string;
  kind: ChildKind;
  life: number;
  restarts: number;
  /** With none, it is not to be adopted. */
  digest?: string;
  /** The process to ask for a stop, if the group's leader is only a wrapper. */
  drainer?: ProcessId;
  /** Of a life that a cluster's leader assigned, which no config describes. */
  plan?: Omit<ChildSpec, "launch">;
};

export type RecordedProcess = AdoptableProcess & { tasks: RecordedTask[] };

export type RecordedEnd = ChildHistory & { id: string; digest?: string };

/** What is running on a home. It is removed at a clean stop, so one left behind means a kill. */
export interface SystemRecord {
  supervisor: ProcessId;
  /** Where the home was when this was written. A copy of the home has a copy of the record. */
  home?: string;
  /** The router's address, once there is one. */
  url?: string;
  /** Where children reach the supervisor. */
  tether?: string;
  /** The system is to run until `down`. */
  detached?: boolean;
  /** The clients that keep the system running. */
  holders?: KeepAliveClient[];
  /** Its name in a cluster, and while it has no lease, what it cannot reach. */
  machine?: string;
  cutOff?: string;
  /** What keeps it from its lease, and what to do, if that is more than silence. */
  cutOffBy?: string;
  children: RecordedProcess[];
  /** Plugins that have finished or failed, which a change of supervisor is not to revive. */
  ended?: RecordedEnd[];
}

/** It has a token of its own, so that the bus's is in no browser's history. */
export type InspectorRecord = { port: number; token: string };

/** `until` is when this machine's processes must be dead, unless the lease is renewed. */
export type LeaseRecord = { life: string; until: number };

export const defaultHome = ".logos";

/** The folder that holds a system's data, and tells other processes how to reach it. */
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
      // Only in a folder of our own making: in any other it would hide the user's files.
      if (made) writeFileSync(join(this.path, ".gitignore"), "*\n");
    });
  }

  /** Only the holder of the home's lock may call this, since it makes a token if there is none. */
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

  /** Its processes look for the home where it was, so they can be stopped, but not joined. */
  wasMovedSince(record: SystemRecord): boolean {
    return this.#relationTo(record) === "moved";
  }

  #relationTo({ home = this.path }: SystemRecord): "same" | "moved" | "copied" {
    if (home === this.path) return "same";
    const original = fileIdentity(home);
    if (original === undefined) return "moved";
    return original === fileIdentity(this.path) ? "same" : "copied";
  }

  /** Undefined unless its supervisor is alive. */
  liveRecord(): SystemRecord | undefined {
    const record = this.record();
    return record && isAlive(record.supervisor) ? record : undefined;
  }

  writeRecord(record: SystemRecord): void {
    replace(this.#recordFile, JSON.stringify({ ...record, home: this.path }));
  }

  removeRecord(): void {
    rmSync(this.#recordFile, { force: true });
  }

  /** Of the router, or of the supervisor's tether. */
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

  /** Of the system that last ran here, so that whoever joins it finds its transcript. */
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
    // A power cut can leave it empty, and then nothing that it told of is running.
    return undefined;
  }
}

/** Readers see the old text or the new, never a part. */
function replace(file: string, text: string): void {
  storing(file, () => {
    writeFileSync(`${file}.new`, text, { mode: 0o600 });
    retryWhileBusy(() => renameSync(`${file}.new`, file));
  });
}
