import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { checkSessionId } from "../../protocol/names.ts";
import type { ProcessRow } from "../../supervision/children.ts";
import { shutDown } from "../../supervision/shut-down.ts";
import { Client } from "../client.ts";
import { attend } from "./attend.ts";
import { hanging, oneLine, print, printJson, printTable, tell } from "./output.ts";
import { type CommonOptions, homeOf } from "./project.ts";

export async function up(options: CommonOptions & { detach?: boolean }): Promise<void> {
  const interrupt = new AbortController();
  await attend(options, options.detach ? "detached" : "up", async ({ bus, home, joined }) => {
    const already = `Logos is already up on ${home.path}.`;
    if (options.detach) {
      return tell(joined.alreadyUp ? already : "Logos is up. Stop it with `logos down`.");
    }
    if (joined.alreadyUp) throw new LogosError("already_running", already);
    for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => interrupt.abort());
    tell("Logos is up. Stop it with Ctrl-C.");
    await bus.changes.until(() => bus.closed !== undefined, interrupt.signal).catch(() => {});
    if (bus.closed && bus.closed.code !== "not_running") throw bus.closed;
  });
}

export async function down(options: CommonOptions): Promise<void> {
  const home = homeOf(options);
  tell((await shutDown(home)) ? "Logos has stopped." : `Logos is not running on ${home.path}.`);
}

export async function ps(options: CommonOptions): Promise<void> {
  const rows = await processes(options).catch((error): ProcessRow[] => {
    if (!hasCode(error, "not_running")) throw error;
    tell(error.message);
    return [];
  });
  if (options.json) return printJson(rows);
  if (rows.length === 0) return;
  printTable([
    ["ID", "KIND", "STATE", "PID", "RESTARTS", "PROVIDES"],
    ...rows.map(({ id, kind, state, pid, restarts, provides, waitingFor }) => [
      id,
      kind,
      waitingFor.length > 0 ? `${state} for ${oneLine(waitingFor.join(", "), 60)}` : state,
      pid ?? "-",
      restarts,
      kind === "plugin" ? oneLine(provides.join(", "), 60) : "",
    ]),
  ]);
  for (const { id, failure, output = "" } of rows) {
    if (!failure) continue;
    const said = failure.includes(output.trim().slice(-100)) ? "" : `\nIts last output:\n${output}`;
    print(hanging(`\n${id} has failed: ${failure}${said}`.trimEnd(), 2));
  }
}

async function processes(options: CommonOptions): Promise<ProcessRow[]> {
  const client = await Client.open({ home: homeOf(options), hold: "none" });
  try {
    return await client.processes();
  } finally {
    await client.close();
  }
}

export async function call(
  tool: string,
  json: string,
  options: CommonOptions & { session?: string },
): Promise<void> {
  const { session } = options;
  if (session !== undefined) checkSessionId(session);
  let args: unknown;
  try {
    args = JSON.parse(json);
  } catch (error) {
    const advice = `Quote them, as in: logos call ${tool} '{"n": 1}'`;
    throw new LogosError("bad_usage", `The arguments are not JSON: ${messageOf(error)}. ${advice}`);
  }
  await attend(options, "run", async (client) => {
    const interrupt = new AbortController();
    process.once("SIGINT", () => interrupt.abort());
    const onProgress = (data: Json): void => tell(`· ${oneLine(JSON.stringify(data), 160)}`);
    printJson(await client.call(tool, args, { session, signal: interrupt.signal, onProgress }));
  });
}
