import { expect, test } from "vitest";
import { SessionWriter } from "../../actors/harness/session-writer.ts";
import { loadSession } from "../../store/session/load.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import { project } from "../support/project.ts";

// A single missing entry would make the model node read the disk in every round.
test("the entries that the model node is sent leave no gap, though a request is not last", async () => {
  const transcript = new SqliteTranscript(project({}).home);
  const writer = await transcript.claim(sessionStream("s"));
  const state = await loadSession(transcript, "s");
  const log = new SessionWriter(state, writer, { publish() {} });
  const sent = [];
  for (const _ of [1, 2, 3]) {
    const [first] = await log.commit((batch) => [1, 2].map(() => batch.add({ type: "unknown" })));
    sent.push(JSON.parse(log.takeRecent(first.seq)).map(({ seq }) => seq));
  }
  await log.close();
  expect(sent).toEqual([
    [1, 2],
    [3, 4],
    [5, 6],
  ]);
});
