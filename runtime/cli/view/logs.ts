import { closeSync, existsSync, fstatSync, openSync, readFileSync } from "node:fs";
import { StringDecoder } from "node:string_decoder";
import { LogosError } from "../../../protocol/errors.ts";
import { sessionAddress, systemNodes } from "../../../protocol/names.ts";
import { AssemblyState } from "../../../store/system/assembly-state.ts";
import { attempt } from "../../../supervision/os/attempt.ts";
import { Logs } from "../../../supervision/status/logs.ts";
import { untilInterrupted } from "../interruption.ts";
import { printErr, write } from "../output.ts";
import { type CommonOptions, clusterOf, homeOf, transcriptOf } from "../project.ts";

export async function logs(
  name: string,
  options: CommonOptions & { follow?: boolean },
): Promise<void> {
  const files = new Logs(homeOf(options).path).filesOf(name);
  if (!files.some(existsSync)) {
    await assertKnown(name, options);
    const here = (await clusterOf(options)) ? " on this machine" : "";
    printErr(`"${name}" has written nothing${here}${options.follow ? " yet" : ""}.`);
  }
  const [earlier, current] = files;
  const decoder = new StringDecoder();
  // A descriptor keeps its position, even after its file has been renamed to the older one.
  let fd = attempt(() => openSync(earlier, "r"));
  const showNew = (): void => {
    const next = attempt(() => openSync(current, "r"));
    if (fd !== undefined) write(decoder.write(readFileSync(fd)));
    if (next === undefined) return;
    const same = fd !== undefined && fstatSync(fd).ino === fstatSync(next).ino;
    // The open file has been deleted, so the log has rotated at least twice.
    if (fd !== undefined && !same && fstatSync(fd).nlink === 0) {
      write("\n[some output may be missing here: it came faster than it was read]\n");
      write(decoder.write(attempt(() => readFileSync(earlier)) ?? Buffer.alloc(0)));
    }
    if (fd !== undefined) closeSync(same ? next : fd);
    if (same) return;
    fd = next;
    write(decoder.write(readFileSync(fd)));
  };

  if (options.follow) await untilInterrupted(showNew);
  else showNew();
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
