import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import Database from "better-sqlite3";
import type { Stream } from "../../store/stream/transcript.ts";

export const stream: Stream = { kind: "plugin", name: "p" };

/** Runs `work` on a home of its own. `rows` reads the stream's table without any of Logos's code. */
export async function inScratchHome(
  work: (place: { home: string; mirror: string; rows(): string[] }) => Promise<void>,
): Promise<void> {
  const home = mkdtempSync(join(tmpdir(), "logos-props-"));
  const rows = (): string[] => {
    const db = new Database(join(home, "plugins/p.sqlite"), { readonly: true });
    const lines = db.prepare("SELECT line FROM entries ORDER BY id").pluck().all() as string[];
    db.close();
    return lines;
  };
  try {
    await work({ home, mirror: join(home, "plugins/p.jsonl"), rows });
  } finally {
    rmSync(home, { recursive: true, force: true });
  }
}
