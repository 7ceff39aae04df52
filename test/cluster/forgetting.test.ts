import { expect, test } from "vitest";
import { openTranscript } from "../../runtime/client/storage.ts";
import { listAllStreams } from "../../store/stream/transcript.ts";
import { deployment, machine, waitForMachines } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { hasNats } from "../support/nats.ts";
import { fixture, makeCalls } from "../support/project.ts";
import { tracesOf } from "../support/traces-of.ts";

/** Returns every entry and attachment in the cluster's store, as one text. */
async function storedIn({ home }, cluster) {
  const transcript = openTranscript({ home, cluster });
  const stored = [];
  for (const stream of await listAllStreams(transcript)) {
    stored.push(stream, await transcript.attachments(stream));
    for await (const page of transcript.read(stream)) stored.push(page);
  }
  await transcript.close();
  return JSON.stringify(stored);
}

test.runIf(long && hasNats)(
  "an erase cleans every machine, and gc runs from any of them",
  async () => {
    const cluster = await deployment();
    const plugins = { private: { path: fixture("private.ts"), machine: "b" } };
    const [a, b] = ["a", "b"].map((name) => machine(name, cluster, { plugins }));
    const onA = await a.connect();
    await b.connect();
    await waitForMachines(a, ["a", "b"]);
    // A machine joins before its plugins have started, and a tool is unknown until it is first offered.
    await expect.poll(() => a.row("private")).toMatchObject({ state: "active" });
    for (const id of ["zqdoomed", "zqlater", "other"])
      await makeCalls(onA.session(id), ["keep", { text: `${id} said` }]);
    await expect
      .poll(() => tracesOf(b.home, "zqdoomed said").join())
      .toMatch(/logs.*recent|recent.*logs/);

    const { unreached } = await onA.session("zqdoomed").erase();
    expect(unreached[0].kind).toBe("cluster");
    expect([a, b].flatMap(({ home }) => tracesOf(home, "zqdoomed"))).toEqual([]);
    const stored = await storedIn(a, cluster);
    expect(stored).toContain("other said");
    expect(stored).not.toContain("zqdoomed");

    // A machine that is away during an erase cleans its home when it rejoins.
    await makeCalls(onA.session("zqlater"), ["keep", { text: "zqlater again" }]);
    await onA.unmount("private");
    await b.logos("down");
    await onA.session("zqlater").erase();
    expect(tracesOf(b.home, "zqlater")).not.toEqual([]);
    await b.connect();
    expect([a, b].flatMap(({ home }) => tracesOf(home, "zqlater"))).toEqual([]);

    const config = JSON.parse(b.read("logos.json"));
    b.write("logos.json", JSON.stringify({ ...config, retention: { sessionsMs: 1, eventsMs: 1 } }));
    const { removed, shortened } = await b.json("gc");
    expect(removed).toEqual(["other"]);
    expect(shortened.map(({ name }) => name)).toEqual([
      "observer",
      "supervisor",
      "private",
      "removals",
    ]);
    await a.expectVerified();
  },
);

test.runIf(hasNats && long)(
  "an owner, and one session's memories, are erased on every machine",
  async () => {
    const cluster = await deployment();
    const plugins = { memory: { builtin: "memory", machine: "b" } };
    const [a, b] = ["a", "b"].map((name) => machine(name, cluster, { plugins }));
    const onA = await a.connect();
    await b.connect();
    await waitForMachines(a, ["a", "b"]);
    await expect.poll(() => a.row("memory")).toMatchObject({ state: "active" });
    for (const [id, owner] of Object.entries({ zqone: "zqann", zqtwo: "bob", other: "bob" }))
      await makeCalls(await onA.createSession({ id, owner }), ["remember", { text: `${id} said` }]);
    await onA.call("remember", { text: "zqdirect" }, { owner: "zqann" });

    expect((await b.json("erase", "--owner", "zqann")).erased).toEqual(["zqone"]);
    await onA.session("zqtwo").erase();
    const texts = ["zqann", "zqone", "zqtwo", "zqdirect"];
    expect([a, b].flatMap(({ home }) => tracesOf(home, ...texts))).toEqual([]);
    expect(await storedIn(a, cluster)).not.toMatch(new RegExp(texts.join("|")));
    expect((await onA.call("recall", {}, { owner: "bob" })).memories).toMatchObject([
      { text: "other said" },
    ]);
    await a.expectVerified();
  },
);
