import { expect, test } from "vitest";
import { SessionWriter } from "../../dist/actors/harness/session-writer.js";
import { loadSession } from "../../dist/store/session/load.js";
import { SqliteTranscript } from "../../dist/store/sqlite/transcript.js";
import { sessionStream } from "../../dist/store/stream/transcript.js";
import { project } from "../support/project.ts";

// One missing entry would send the model node to the disk in every round.
test("the entries that the model node is sent leave no gap, though a request is not last", async () => {
  const transcript = new SqliteTranscript(project({}).home);
  const writer = await transcript.claim(sessionStream("s"));
  const fold = await loadSession(transcript, "s");
  const log = new SessionWriter(fold, writer, { publish() {} });
  const sent = [];
  for (const _ of [1, 2, 3]) {
    const [first] = await log.commit((batch) => [1, 2].map(() => batch.add({ type: "unknown" })));
    sent.push(JSON.parse(log.takeRecent(first.seq)).map(({ seq }) => seq));
  }
  await log.close();
  expect(sent).toEqual([[2], [3, 4], [5, 6]]);
});
