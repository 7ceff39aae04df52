import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { auditStreams } from "../../supervision/faults/audit.ts";
import { callingModel, makeCalls, project } from "../support/project.ts";
import { tableOf } from "../support/raw-node.ts";
import { startWorld } from "../support/world.ts";

test("the audit finds a writer, a result and a table that the other streams do not bear out", async () => {
  const world = await startWorld();
  const app = project({ model: callingModel, plugins: { effects: world.plugin() } });
  const logos = await app.start();
  await makeCalls(logos.session("s"), ["send"]);
  const table = await tableOf(app);
  await logos.close();
  const transcript = new SqliteTranscript(app.home);
  expect(await auditStreams(transcript, table)).toEqual([]);

  const fewer = { ...table, nodes: table.nodes.slice(1) };
  expect(await auditStreams(transcript, fewer)).toEqual([
    expect.stringMatching(/not rebuild the table/),
  ]);

  const intruder = await transcript.claim({ kind: "plugin", name: "effects" });
  await intruder.append([{ type: "finished", call: "x:1", tool: "put", effect: "idempotent" }]);
  await intruder.close();
  expect(await auditStreams(transcript, table)).toEqual([
    expect.stringMatching(/never on the bus/),
  ]);

  rmSync(join(app.home, "plugins"), { recursive: true });
  expect(await auditStreams(transcript, table)).toEqual([
    expect.stringMatching(/send.*recorded 0 times/),
  ]);
});
