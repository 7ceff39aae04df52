import { createWriteStream, rmSync } from "node:fs";
import { pipeline } from "node:stream/promises";
import { LogosError, systemCode } from "../../../protocol/errors.ts";
import { jsonLine } from "../../../protocol/json.ts";
import { assertSessionExists } from "../../../store/session/tree.ts";
import { storageError } from "../../../store/stream/storage-error.ts";
import { sessionStream } from "../../../store/stream/transcript.ts";
import { counted, printErr } from "../output.ts";
import { type CommonOptions, transcriptOf } from "../project.ts";

/** Writes a session as JSONL with its large values in place, so that the one file is whole. */
export async function exportSession(
  id: string,
  options: CommonOptions & { out?: string },
): Promise<void> {
  const transcript = await transcriptOf(options);
  await assertSessionExists(transcript, id);
  let [entries, subAgents] = [0, 0];
  async function* lines(): AsyncIterable<string> {
    for await (const page of transcript.read(sessionStream(id))) {
      entries += page.length;
      subAgents += page.filter(({ type }) => type === "agent.call").length;
      yield page.map((entry) => `${jsonLine(entry)}\n`).join("");
    }
  }
  const { out } = options;
  if (out === undefined) await pipeline(lines, process.stdout, { end: false });
  else
    await pipeline(lines, createWriteStream(out, { flags: "wx", mode: 0o600 })).catch((error) => {
      if (systemCode(error) === "EEXIST")
        throw new LogosError("bad_usage", `${out} already exists. Choose another name.`);
      // A file that was cut short could still be imported.
      rmSync(out, { force: true });
      throw storageError(error, out);
    });
  printErr(`Exported "${id}": ${counted(entries, "entry", "entries")}.`);
  if (subAgents > 0)
    printErr(
      `Its sub-agents are sessions of their own. List them with: logos sessions --parent ${id}`,
    );
}
