// `logos run`: creates or finds the session that its flags describe, and gives it a prompt or a chat.

import { hash } from "node:crypto";
import { LogosError } from "../../../protocol/errors.ts";
import type { JsonObject } from "../../../protocol/json.ts";
import { checkSessionId } from "../../../protocol/names.ts";
import { ensureSession } from "../../client/create-session.ts";
import { promptOfParts } from "../../client/prompt-parts.ts";
import { ClientSession } from "../../client/session.ts";
import { jsonOf } from "../flags.ts";
import { print, printErr, printJson } from "../output.ts";
import type { CommonOptions } from "../project.ts";
import { withClient } from "../with-client.ts";
import { chat } from "./chat.ts";
import { showTurn } from "./show-turn.ts";

/** `--no-wait` gives a `wait` of false. */
type RunFlags = Partial<Record<"session" | "agent" | "owner" | "metadata" | "key", string>> & {
  file?: string[];
  steer?: boolean;
  wait?: boolean;
};

export async function run(
  prompt: string | undefined,
  options: CommonOptions & RunFlags,
): Promise<void> {
  const { agent, owner, key, steer, file = [], wait = true } = options;
  const id = options.session ?? (key === undefined ? undefined : sessionIdFor(key, owner));
  if (id !== undefined) checkSessionId(id);
  if (prompt === undefined && (key !== undefined || !wait || steer || file.length > 0))
    throw new LogosError(
      "bad_usage",
      "--key, --file, --steer and --no-wait are for one prompt, and not for a chat.",
    );
  const metadata = jsonOf("--metadata", options.metadata) as JsonObject | undefined;
  const files = file.map((path) => ({ type: "file" as const, path }));
  // A file that is refused must not leave behind a session that was created for it.
  if (files.length > 0) await promptOfParts(files);
  await withClient(options, "run", async (client) => {
    const session =
      (agent ?? owner ?? options.metadata) === undefined
        ? new ClientSession(client, id)
        : await ensureSession(client, { id, agent, owner, metadata }, { checksOnlyGiven: true });
    if (options.session === undefined) printErr(`· session ${session.id}`);
    if (prompt === undefined) return chat(session, options);
    const input = files.length > 0 ? [{ type: "text" as const, text: prompt }, ...files] : prompt;
    if (wait)
      return showTurn(session, options, (watch) => session.prompt(input, { ...watch, key, steer }));
    const submitted = await session.submit(input, { key, steer });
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
