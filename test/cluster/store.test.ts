// Tests what the transcript does when NATS crashes, fills up, loses writes or is slow to reach.
import { appendFileSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { Nats } from "../../protocol/nats/nats.ts";
import { openTranscript } from "../../runtime/client/storage.ts";
import { forbidDeletion, settingsOn } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { faultyProxy, hasNats, startNats, startNatsTrio } from "../support/nats.ts";
import { failure, project } from "../support/project.ts";

const session = (name) => ({ kind: "session", name });
const large = { type: "large", text: "x".repeat(600_000) };

/** Opens the transcript as one machine. Without a `home`, that machine has written nothing yet. */
function open(cluster, home = project().home) {
  mkdirSync(home, { recursive: true });
  const transcript = openTranscript({ home, cluster });
  onTestFinished(() => transcript.close());
  return transcript;
}

async function outsider(cluster) {
  const nats = await Nats.connect(cluster);
  onTestFinished(() => nats.close());
  return nats;
}

async function typesIn(transcript, stream, after = 0) {
  const types = [];
  for await (const page of transcript.read(stream, after))
    types.push(...page.map(({ type }) => type));
  return types;
}

/** Returns NATS's own report on the transcript's stream. */
async function stateOf(nats) {
  const info = () => nats.manager.streams.info(nats.nameOf("transcript"), { subjects_filter: ">" });
  return (await nats.retry(info)).state;
}

describe.skipIf(!hasNats)("removing a stream", () => {
  test.runIf(long)("leaves the others whole when every server then crashes", async () => {
    const { servers } = await startNatsTrio();
    const [current, earlier] = [settingsOn(servers), settingsOn(servers)];
    await forbidDeletion(await outsider(earlier));
    for (const cluster of [current, earlier]) {
      const transcript = open(cluster);
      await (await transcript.claim(session("kept"))).append([{ type: "a" }]);
      for (const name of ["junk", "reused"]) {
        const writer = await transcript.claim(session(name));
        await writer.append([large]);
        await transcript.remove(session(name));
        expect((await failure(writer.append([{ type: "late" }]))).code).toBe("fenced");
      }
      await (await transcript.claim(session("reused"))).append([{ type: "b" }]);
      expect((await stateOf(await outsider(cluster))).bytes).toBeLessThan(5000);
    }
    const restarts = await Promise.all(servers.map((server) => server.crash()));
    await Promise.all(restarts.map((restart) => restart()));
    for (const cluster of [current, earlier]) {
      const transcript = open(cluster);
      expect(await transcript.list("session")).toEqual(["kept", "reused"]);
      expect(await typesIn(transcript, session("kept"))).toEqual(["stream", "a"]);
      expect(await typesIn(transcript, session("reused"))).toEqual(["stream", "b"]);
    }
  });

  test("stays removed when one server crashes at once, and its name can be used again", async () => {
    const server = await startNats();
    const cluster = settingsOn([server]);
    const before = open(cluster);
    await before.claim(session("kept"));
    const writer = await before.claim(session("junk"));
    for (const type of ["a", "b", "c"]) await writer.append([{ type }]);
    await before.remove(session("junk"));
    await (await server.crash())();
    const after = open(cluster);
    expect(await after.list("session")).toEqual(["kept"]);
    await after.claim(session("junk"));
    expect(await typesIn(after, session("junk"))).toEqual(["stream"]);
  });

  test("works on one server's stream that forbids deletion", async () => {
    const cluster = settingsOn([await startNats()]);
    const nats = await outsider(cluster);
    await forbidDeletion(nats);
    const transcript = open(cluster);
    for (const name of ["kept", "junk"]) await transcript.claim(session(name));
    await transcript.remove(session("junk"));
    expect([await transcript.list("session"), (await stateOf(nats)).messages]).toEqual([
      ["kept"],
      1,
    ]);
  });

  test("is complete once its tombstone is stored, though the remover is killed", async () => {
    const cluster = settingsOn([await startNats()]);
    const [transcript, nats] = [open(cluster), await outsider(cluster)];
    for (const name of ["s", "other"]) {
      const writer = await transcript.claim(session(name));
      await writer.append([large]);
      await nats.jetstream.publish(
        nats.subject(`transcript.session.${name}`),
        '{"removed":true}\n',
      );
      expect(await transcript.has(session(name))).toBe(false);
      expect((await failure(writer.append([{ type: "late" }]))).code).toBe("fenced");
    }
    await (await transcript.claim(session("s"))).append([{ type: "new" }]);
    expect(await typesIn(transcript, session("s"))).toEqual(["stream", "new"]);
    expect(await transcript.list("session")).toEqual(["s"]);
    expect((await stateOf(nats)).bytes).toBeLessThan(5000);
  });
});

describe.skipIf(!hasNats)("when NATS comes back without its last writes", () => {
  const s = session("s");

  /** `mark` notes what has reached NATS's disk, and `lose` takes NATS back to that. */
  async function setUp() {
    const server = await startNats();
    const cluster = settingsOn([server]);
    let putBack;
    const mark = () => {
      putBack = server.backUp();
    };
    const lose = async () => {
      const restart = await server.crash();
      putBack();
      await restart();
    };
    return { cluster, home: project().home, mark, lose };
  }

  test("a writer stores them again, with their attachments, though their places are taken", async () => {
    const { cluster, home, mark, lose } = await setUp();
    const writer = await open(cluster, home).claim(s);
    await writer.append([{ type: "a" }], {
      attach: [
        ["kept", 1],
        ["released", 2],
      ],
    });
    mark();
    await writer.append([large], { attach: [["lost", 3]], release: ["released"] });
    await writer.append([{ type: "b" }]);
    await lose();
    const other = open(cluster);
    expect(await typesIn(other, s)).toEqual(["stream", "a"]);
    const noise = await other.claim(session("noise"));
    for (let n = 0; n < 10; n += 1) await noise.append([{ type: "noise" }]);
    expect(await writer.attachment("lost")).toBe(3);
    expect(await writer.append([{ type: "c" }])).toMatchObject([{ seq: 5 }]);
    expect(await typesIn(other, s)).toEqual(["stream", "a", "large", "b", "c"]);
    const next = await other.claim(s);
    const attached = await Promise.all(
      ["kept", "released", "lost"].map((key) => next.attachment(key)),
    );
    expect(attached).toEqual([1, undefined, 3]);
  });

  test("a writer stores a lost rewrite again, with the commits before and after it", async () => {
    const { cluster, home, mark, lose } = await setUp();
    const writer = await open(cluster, home).claim(s);
    const [secret] = await writer.append([{ type: "secret" }], { attach: [["kept", 1]] });
    mark();
    await writer.append([large]);
    await writer.rewrite({ replace: [{ ...secret, type: "erased" }] });
    await writer.append([{ type: "b" }]);
    await lose();
    const other = open(cluster);
    expect(await typesIn(other, s)).toEqual(["stream", "secret"]);
    await writer.append([{ type: "c" }]);
    expect(await typesIn(other, s)).toEqual(["stream", "erased", "large", "b", "c"]);
    expect(await (await other.claim(s)).attachment("kept")).toBe(1);
    expect(await open(cluster, home).repair(s)).toBe(false);
  });

  test("the next writers on that machine store a whole stream again, once", async () => {
    const { cluster, home, mark, lose } = await setUp();
    const first = open(cluster, home);
    await first.list("session");
    mark();
    await (await first.claim(s)).append([{ type: "a" }]);
    const folder = join(home, "recent", cluster.name, "session.s");
    appendFileSync(
      join(folder, readdirSync(folder).at(-1)),
      '\n{"id":"cut short by a kill"}\t{"ent',
    );
    await (await first.claim(s)).append([{ type: "b" }]);
    const entries = await first.last(s);
    await lose();
    const writers = await Promise.all([1, 2, 3].map(() => open(cluster, home).claim(s)));
    expect(writers.map(({ epoch }) => epoch).sort()).toEqual([3, 4, 5]);
    expect(await typesIn(first, s)).toEqual(["stream", "a", "b"]);
    expect(await first.last(s)).toEqual(entries);
  });

  test("a machine refuses a stream until the machine that wrote before it has mended its part", async () => {
    const { cluster, mark, lose } = await setUp();
    const [a, b] = [open(cluster), open(cluster)];
    const writer = await a.claim(s);
    mark();
    await writer.append([{ type: "a" }]);
    await (await b.claim(s)).append([{ type: "b" }]);
    await lose();
    await expect(b.claim(s)).rejects.toThrow(
      /lost the last commits to the session "s".*other machine/,
    );
    await a.repair(s);
    await b.claim(s);
    expect(await typesIn(a, s)).toEqual(["stream", "a", "b"]);
  });

  test("a writer does not append after a rival's commit that has taken the place of its own", async () => {
    const { cluster, home, mark, lose } = await setUp();
    const own = open(cluster, home);
    const writer = await own.claim(s);
    mark();
    await writer.append([{ type: "lost" }]);
    await lose();
    await open(cluster).claim(s);
    const refusal = await failure(writer.append([{ type: "late" }]));
    expect([refusal.code, refusal.message]).toEqual([
      "fenced",
      expect.stringMatching(/NATS has lost/),
    ]);
    expect(await typesIn(own, s)).toEqual(["stream"]);
    const { code, message } = await failure(own.claim(s));
    expect(code).toBe("bad_transcript");
    rmSync(/delete (.*)\.$/.exec(message)[1], { recursive: true });
    expect((await own.claim(s)).epoch).toBe(3);
  });

  test("a writer that has no copy of them fails, and says why", async () => {
    const { cluster, home, mark, lose } = await setUp();
    const writer = await open(cluster, home).claim(s);
    mark();
    await writer.append([{ type: "lost" }]);
    rmSync(home, { recursive: true });
    await lose();
    await expect(writer.append([{ type: "late" }])).rejects.toThrow(/NATS has lost.*no copy/);
  });

  test("a stream that another machine has removed is not taken for a lost one", async () => {
    const { cluster } = await setUp();
    const [a, b] = [open(cluster), open(cluster)];
    await (await a.claim(s)).append([{ type: "old" }]);
    await b.remove(s);
    await a.claim(s);
    expect(await typesIn(a, s)).toEqual(["stream"]);
  });
});

test.skipIf(!hasNats)("commits that NATS has stored twice are read once", async () => {
  const cluster = settingsOn([await startNats()]);
  const [transcript, nats] = [open(cluster), await outsider(cluster)];
  const writer = await transcript.claim(session("s"));
  for (const type of ["a", "b", "c"]) await writer.append([{ type }]);
  // A replicated 2.9.10 does this with its last messages when it replays its log.
  for (const seq of [3, 4]) {
    const { subject, data } = await nats.getMessage(nats.nameOf("transcript"), { seq });
    await nats.jetstream.publish(subject, data);
  }
  await (await transcript.claim(session("s"))).append([{ type: "d" }]);
  await writer.close();
  const types = ["stream", "a", "b", "c", "d"];
  for (const after of types.keys())
    expect(await typesIn(open(cluster), session("s"), after)).toEqual(types.slice(after));
});

describe.skipIf(!hasNats)("a full store", () => {
  const account = (size) =>
    `accounts { A { jetstream { max_file: ${size} }, users [{ user: u }] } }\nno_auth_user: u`;
  const stores = {
    "one server": async () => [await startNats({ limits: "max_file_store: 2MB" })],
    "an account": async () => [await startNats({ config: account("2MB") })],
    ...(long && {
      "an account on three servers": async () =>
        (await startNatsTrio({ config: account("6MB") })).servers,
    }),
  };

  test.for(Object.keys(stores))("of %s is named, and a removal makes room", async (name) => {
    const transcript = open(settingsOn(await stores[name]()));
    const small = await transcript.claim(session("small"));
    const writer = await transcript.claim(session("large"));
    const fill = async () => {
      for (let n = 0; n < 100; n += 1) await writer.append([{ ...large, text: large.text + n }]);
    };
    const { code, message } = await failure(fill());
    expect([code, message]).toEqual(["storage_failed", expect.stringMatching(/is full.*logos rm/)]);
    await transcript.remove(session("large"));
    // The servers of a cluster tell each other what they hold only every second or so.
    await expect.poll(() => small.append([large]), { interval: 200 }).toHaveLength(1);
    expect(await transcript.list("session")).toEqual(["small"]);
    expect(await typesIn(transcript, session("small"))).toEqual(["stream", "large"]);
  });
});

describe.skipIf(!hasNats)("a slow link", () => {
  test.runIf(long)(
    "of 1.5 Mbit/s carries a commit of 600 KB beside others, and each is sent only once",
    async () => {
      const server = await startNats();
      const cluster = settingsOn([server]);
      const proxy = await faultyProxy([server], { bitsPerSecond: 1_500_000 });
      let sentBytes = 0;
      proxy.drops = (bytes, toServer) => {
        if (toServer) sentBytes += bytes.length;
        return false;
      };
      const slow = open({ ...cluster, nats: proxy.urls });
      const streams = ["a", "b", "c", "d"].map(session);
      const writers = await Promise.all(streams.map((stream) => slow.claim(stream)));
      const sizes = [600_000, 120_000, 120_000, 120_000];
      await Promise.all(
        writers.map((writer, n) => writer.append([{ type: "text", text: "x".repeat(sizes[n]) }])),
      );
      expect(sentBytes).toBeLessThan(1_000_000);
      expect((await open(cluster).last(streams[0])).text.length).toBe(600_000);
    },
  );

  test("that loses the acknowledgement of a piece stores no second copy of it", async () => {
    const server = await startNats();
    const cluster = settingsOn([server]);
    const [proxy, nats] = [await faultyProxy([server]), await outsider(cluster)];
    const writer = await open({ ...cluster, nats: proxy.urls }).claim(session("s"));
    proxy.drops = (_, toServer) => !toServer;
    const appended = writer.append([large]);
    await expect.poll(async () => (await stateOf(nats)).messages).toBe(2);
    proxy.restore();
    await appended;
    expect((await stateOf(nats)).bytes).toBeLessThan(610_000);
  });
});
