import * as zod from "zod";
import { compilePlugin } from "../../actors/plugin/compile.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { protocolVersion } from "../../protocol/messages.ts";
import { dial } from "../../protocol/wire/dial.ts";
import { listen } from "../../protocol/wire/listener.ts";
import { DatabaseHandle } from "../../store/sqlite/connection/handle.ts";
import { createSchema } from "../../store/sqlite/tables/schema.ts";
import { Table } from "../../store/sqlite/tables/table.ts";
import { jitiAt } from "../modules/jiti.ts";

/**
 * Runs the code that a recovery will run, with no effect. A spare calls this, because code is slow
 * the first time.
 */
export async function warmUpRecovery(): Promise<void> {
  const scratch = new DatabaseHandle(":memory:", {});
  scratch.transaction(() => {
    createSchema(scratch);
    Table.create(scratch, "", 1).insert(["{}"]);
  });
  scratch.db.close();
  const input = zod.object({ text: zod.string() });
  await compilePlugin({ tools: { say: { input, effect: "read", run: () => null } } });
  input.parse({ text: "" });
  // The loader needs jiti to find any package that a plugin imports.
  jitiAt(process.execPath);
  const token = uniqueId();
  const listener = await listen({
    token: () => token,
    withLocalSocket: true,
    accept: (link) => void link.close(),
  });
  const link = await dial(listener.url, new AbortController().signal, listener.socket);
  link?.send({ type: "hello", version: protocolVersion, token });
  await link?.closed;
  await listener.close();
}
