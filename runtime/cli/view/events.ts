import { LogosError } from "../../../protocol/errors.ts";
import type { NodeRow } from "../../../protocol/messages.ts";
import { systemNodes } from "../../../protocol/names.ts";
import { StreamShortened } from "../../../store/stream/stream-state.ts";
import type { Entry } from "../../../store/stream/transcript.ts";
import { type EventBody, EventState } from "../../../store/system/event-state.ts";
import { untilInterrupted } from "../interruption.ts";
import { counted, oneLine, print, printErr, printJson, printTable, utc } from "../output.ts";
import { type CommonOptions, describeStorage, transcriptOf } from "../project.ts";

export async function events(
  options: CommonOptions & { follow?: boolean; table?: boolean },
): Promise<void> {
  const { follow, table, json } = options;
  if (follow && table) throw new LogosError("bad_usage", "Choose --follow or --table.");
  const home = await describeStorage(options);
  const transcript = await transcriptOf(options);
  let state = new EventState(systemNodes.observer);
  if (!(await transcript.has(state.stream))) printErr(`No events have been recorded in ${home}.`);
  if (table) return printNodes((await state.replay(transcript)).table.nodes(), options);

  const kept: Entry[] = [];
  const show = (entry: Entry<EventBody>): void => {
    if (!json) printEvent(entry);
    else if (follow) printJson(entry);
    else kept.push(entry);
  };
  // Read the stream and not the bus, so that `--follow` continues across a stop and a start.
  const showNew = (): Promise<unknown> =>
    state.replay(transcript, { onEntry: show }).catch((error) => {
      if (!(error instanceof StreamShortened)) throw error;
      state = new EventState(systemNodes.observer);
      return showNew();
    });
  await (follow ? untilInterrupted(showNew) : showNew());
  if (json && !follow) printJson(kept);
}

function printNodes(nodes: NodeRow[], { json }: CommonOptions): void {
  const rows = nodes.map((node) => [
    oneLine(node.id, 80),
    node.role,
    node.pid ?? "-",
    toolListOf(node),
  ]);
  if (json) printJson(nodes);
  else printTable([["ID", "ROLE", "PID", "PROVIDES"], ...rows]);
}

function toolListOf({ provides }: NodeRow): string {
  return oneLine(provides.map(({ name }) => name).join(", "), 80);
}

function printEvent(entry: Entry<EventBody>): void {
  const line = (version: string, label: string, text: string): void => {
    print(`${utc(entry.at)}  ${version.padEnd(7)}  ${label.padEnd(9)}  ${oneLine(text, 200)}`);
  };
  if (entry.type === "segment") {
    line("", "segment", "retention has dropped the earlier events");
  } else if (entry.type === "away") {
    line("", "away", "the observer lost its link, and may have missed broadcasts");
  } else if (entry.type === "dropped") {
    line("", "dropped", `${counted(entry.count, "broadcast")} on ${entry.topic ?? "other topics"}`);
  } else if (entry.type === "broadcast") {
    const data = "data" in entry ? JSON.stringify(entry.data) : `(${entry.bytes} bytes)`;
    line("", "broadcast", `${entry.topic} from ${entry.from}: ${data}`);
  } else if (entry.type === "supply") {
    const { event } = entry;
    const printText = (text: string): void =>
      line(`${event.generation}.${event.seq}`, event.type, text);
    if (event.type === "offline") printText(event.id);
    else if (event.type === "snapshot")
      printText(event.nodes.map(({ id }) => id).join(", ") || "no nodes");
    else {
      printText(`${event.node.id} (${event.node.role}) ${toolListOf(event.node)}`);
      for (const { id, leaving } of event.node.expects ?? []) if (leaving) line("", "leaving", id);
    }
  }
}
