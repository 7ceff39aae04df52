import { existsSync } from "node:fs";
import { LogosError } from "../../../protocol/errors.ts";
import { sessionAddress, systemNodes } from "../../../protocol/names.ts";
import { AssemblyState } from "../../../store/system/assembly-state.ts";
import { Logs } from "../../../supervision/status/logs.ts";
import { untilInterrupted } from "../interruption.ts";
import { print, printErr, write } from "../output.ts";
import { type CommonOptions, clusterOf, homeOf, transcriptOf } from "../project.ts";
import { readerOfLog } from "./log-reader.ts";
import { readerOfTurnLog } from "./turn-log.ts";

export async function logs(
  name: string | undefined,
  options: CommonOptions & { follow?: boolean },
): Promise<void> {
  if (name !== undefined && options.json)
    throw new LogosError(
      "bad_usage",
      "A process's output is not JSON. --json is for `logos logs` with no name.",
    );
  const showNew = name === undefined ? turnLogPrinter(options) : await outputPrinter(name, options);
  if (options.follow) await untilInterrupted(showNew);
  else showNew();
}

function turnLogPrinter(options: CommonOptions): () => void {
  const readNew = readerOfTurnLog(homeOf(options).path, !!options.json);
  return () => {
    for (const line of readNew()) print(line);
  };
}

async function outputPrinter(
  name: string,
  options: CommonOptions & { follow?: boolean },
): Promise<() => void> {
  const files = new Logs(homeOf(options).path).filesOf(name);
  if (!files.some(existsSync)) {
    await assertKnown(name, options);
    const here = (await clusterOf(options)) ? " on this machine" : "";
    printErr(`"${name}" has written nothing${here}${options.follow ? " yet" : ""}.`);
  }
  const readNew = readerOfLog(files);
  return () => write(readNew());
}

async function assertKnown(name: string, options: CommonOptions): Promise<void> {
  const transcript = await transcriptOf(options);
  const names = [
    ...(await new AssemblyState().replay(transcript)).mounts.keys(),
    ...Object.values(systemNodes),
  ];
  const sessions = (await transcript.list("session")).map(sessionAddress);
  if (names.includes(name) || sessions.includes(name)) return;
  const choices = `${names.join(", ")}, or session:ID`;
  const other = "A session's transcript is in `logos log`.";
  const shown = JSON.stringify(name.slice(0, 80));
  throw new LogosError(
    "bad_usage",
    `There is no log of ${shown}. Choose one of ${choices}. ${other}`,
  );
}
