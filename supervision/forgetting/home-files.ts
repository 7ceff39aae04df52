// Deletes the plain files in one machine's home that retention or an erasure must not leave: logs,
// spool files and notices. Nothing shows which session a line of output is about, so an erasure
// deletes all of the output.
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { systemCode } from "../../protocol/errors.ts";
import { sessionAt } from "../../protocol/names.ts";
import { storageError, storing } from "../../store/stream/storage-error.ts";
import type { Cleaning } from "../children/process-backend.ts";
import type { Home } from "../local/home.ts";
import { attempt } from "../os/attempt.ts";
import { Logs } from "../status/logs.ts";
import type { ForgettingSystem } from "./system.ts";

type HomeDeps = Pick<ForgettingSystem, "home" | "transcript">;

/** `spoolsInUse` returns the names of the running processes' spool files. Returns how many files went. */
export async function cleanHome(
  deps: HomeDeps,
  { erasure }: Cleaning,
  spoolsInUse: () => string[] = () => [],
): Promise<number> {
  const { home } = deps;
  const logs = erasure ? filesIn(new Logs(home.path).folder) : await findStaleLogs(deps);
  const used = new Set(spoolsInUse().map((name) => home.outputFile(name)));
  const spools = filesIn(home.outputFile("")).filter(
    (file) => !used.has(file.replace(/\.read$/, "")),
  );
  for (const file of [...logs, ...spools]) storing(file, () => rmSync(file, { force: true }));
  return logs.length + spools.length;
}

/** Returns the logs of the sessions that no longer exist, or that are among `leaving`. */
export async function findStaleLogs(
  { home, transcript }: HomeDeps,
  leaving = new Set<string>(),
): Promise<string[]> {
  const logs = new Logs(home.path);
  const logged = filesIn(logs.folder).flatMap((file) => {
    const session = sessionAt(logs.idOf(file));
    return session === undefined ? [] : [{ file, session }];
  });
  const existing = new Set(logged.length > 0 ? await transcript.list("session") : []);
  return logged
    .filter(({ session }) => !existing.has(session) || leaving.has(session))
    .map(({ file }) => file);
}

/** Drops each notice that quotes an erased session's id, also from the file of a killed command. */
export function dropNotices(home: Home, isErased: (session: string) => boolean): void {
  const namesErased = (notice: string): boolean =>
    [...notice.matchAll(/"([^"]+)"/g)].some(([, quoted = ""]) => isErased(quoted));
  for (const file of filesIn(home.path).filter((each) => /[\\/]notices(\.\d+)?$/.test(each))) {
    const notices = attempt(() => readFileSync(file, "utf8").split("\n")) ?? [];
    const kept = notices.filter((notice) => !namesErased(notice));
    if (kept.length < notices.length) storing(file, () => writeFileSync(file, kept.join("\n")));
  }
}

function filesIn(folder: string): string[] {
  try {
    return readdirSync(folder).map((name) => join(folder, name));
  } catch (error) {
    if (systemCode(error) === "ENOENT") return [];
    throw storageError(error, folder, "read");
  }
}
