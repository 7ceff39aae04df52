import { machine } from "../machine/machine.ts";

const missing = Object.assign(new Error("There is no such file."), { code: "ENOENT" });

const textOf = (path: string): string | undefined =>
  machine.disk.files.get(path) ?? machine.disk.readOutside(path);

export function readFileSync(path: string): string {
  const [, pid] = /^\/proc\/(\d+)\/stat$/.exec(path) ?? [];
  if (pid && machine.processes.has(+pid)) return `${pid} (node) S 1 ${pid}${" 0".repeat(17)}`;
  const text = path.endsWith("/boot_id") ? "boot" : textOf(path);
  if (text === undefined) throw missing;
  return text;
}

export function writeFileSync(path: string, text: string): void {
  if (machine.effect()) machine.disk.files.set(path, text);
}

export function appendFileSync(path: string, text: string): void {
  writeFileSync(path, (machine.disk.files.get(path) ?? "") + text);
}

export function renameSync(from: string, to: string): void {
  const { files } = machine.disk;
  if (!machine.effect()) return;
  files.set(to, readFileSync(from));
  files.delete(from);
}

export function rmSync(path: string): void {
  if (existsSync(path) && machine.effect()) machine.disk.files.delete(path);
}

export function existsSync(path: string): boolean {
  return textOf(path) !== undefined;
}

export function statSync(path: string): { size: number; isFile(): boolean } {
  return { size: readFileSync(path).length, isFile: () => true };
}

export function readdirSync(path: string): string[] {
  if (path === "/proc") return [...machine.processes.keys()].map(String);
  const beneath = [...machine.disk.files.keys()].filter((file) => file.startsWith(`${path}/`));
  if (beneath.length === 0) throw missing;
  return [...new Set(beneath.map((file) => file.slice(path.length + 1).replace(/\/.*/, "")))];
}

export function mkdirSync(): void {}

/** Always fails, as on a full disk, so the output of a process is not kept. */
export function openSync(): never {
  throw missing;
}

export {
  openSync as accessSync,
  openSync as watch,
  openSync as closeSync,
  openSync as fstatSync,
  openSync as fsyncSync,
  openSync as truncateSync,
  openSync as readSync,
};

/** The simulated disk has no symlinks. */
export function realpathSync(path: string): string {
  return path;
}

export const constants = { W_OK: 2 };
