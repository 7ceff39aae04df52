// `logos run`: creates or finds the session that its flags describe, and gives it a prompt or a chat.
import { hash } from "node:crypto";
import { LogosError } from "../../../protocol/errors.ts";
import type { JsonObject } from "../../../protocol/json.ts";
import { checkSessionId } from "../../../protocol/names.ts";
import { openSession } from "../../client/create-session.ts";
import { ClientSession } from "../../client/session.ts";
import { jsonOf } from "../flags.ts";
import { print, printErr, printJson } from "../output.ts";
import type { CommonOptions } from "../project.ts";
import { withClient } from "../with-client.ts";
import { chat } from "./chat.ts";
import { showTurn } from "./show-turn.ts";

/** `--no-wait` gives a `wait` of false. */
type RunFlags = Partial<Record<"session" | "agent" | "owner" | "metadata" | "key", string>> & {
  wait?: boolean;
};

export async function run(
  prompt: string | undefined,
  options: CommonOptions & RunFlags,
): Promise<void> {
  const { agent, owner, key, wait = true } = options;
  const id = options.session ?? (key === undefined ? undefined : sessionIdFor(key, owner));
  if (id !== undefined) checkSessionId(id);
  if (prompt === undefined && (key !== undefined || !wait))
    throw new LogosError(
      "bad_usage",
      "--key and --no-wait are for one prompt, and not for a chat.",
    );
  const metadata = jsonOf("--metadata", options.metadata) as JsonObject | undefined;
  await withClient(options, "run", async (client) => {
    const session =
      (agent ?? owner ?? options.metadata) === undefined
        ? new ClientSession(client, id)
        : await openSession(client, { id, agent, owner, metadata }, { checksOnlyGiven: true });
    if (options.session === undefined) printErr(`· session ${session.id}`);
    if (prompt === undefined) return chat(session, options);
    if (wait)
      return showTurn(session, options, (watch) => session.prompt(prompt, { ...watch, key }));
    const submitted = await session.submit(prompt, { key });
    if (options.json) printJson({ session: session.id, ...submitted });
    else print(submitted.key);
    if (!session.keptRunning)
      printErr("· the turn runs while Logos is kept running: `logos up --detach`");
  });
}

/** A key belongs to a session, so a command that names none must find the same one each time. */
function sessionIdFor(key: string, owner: string | undefined): string {
  return `key-${hash("sha256", JSON.stringify([key, owner])).slice(0, 24)}`;
}
