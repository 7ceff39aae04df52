// The contract of a `Transcript`. Each test runs on every back end.

import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { Nats } from "../../protocol/nats/nats.ts";
import { openTranscript } from "../../runtime/client/storage.ts";
import { searchTermsOf } from "../../store/index/search.ts";
import { requestTag } from "../../store/index/tags.ts";
import { listSummaries } from "../../store/session/listing.ts";
import { createSession } from "../../store/session/tree.ts";
import { openDeployment } from "../../supervision/cluster/deployment.ts";
import { deployment, forbidDeletion, replicatedDeployment } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { faultyProxy, hasNats, startNats } from "../support/nats.ts";
import { failure, project } from "../support/project.ts";

const stream = { kind: "session", name: "s" };

function opener(storage) {
  return () => {
    const transcript = openTranscript({ durability: "process", ...storage });
    onTestFinished(() => transcript.close());
    return transcript;
  };
}

/** Each back end returns a function that opens the same store again, as another process would. */
const backEnds = {
  SQLite: async () => opener({ home: project().home }),
  JetStream: async () => opener({ cluster: await deployment() }),
  "JetStream as the first release made it": async () => {
    const cluster = await deployment();
    await forbidDeletion(await outsider(cluster));
    return opener({ cluster });
  },
  "JetStream with three replicas": async () => opener({ cluster: await replicatedDeployment() }),
};

async function all(transcript, of = stream, after = 0) {
  const entries = [];
  for await (const page of transcript.read(of, after)) entries.push(...page);
  return entries;
}

async function outsider(cluster) {
  const nats = await Nats.connect(cluster);
  onTestFinished(() => nats.close());
  return nats;
}

const typesIn = async (transcript) => (await all(transcript)).map(({ type }) => type);

describe.for(Object.keys(backEnds))("on %s", (name) => {
  const isSlow = name.startsWith("JetStream ");
  const it = test.skipIf((name !== "SQLite" && !hasNats) || (isSlow && !long));

  it("a claim makes a stream, and batches are numbered in the order of the calls", async () => {
    const open = await backEnds[name]();
    const [own, other] = [open(), open()];
    expect([await other.has(stream), await other.last(stream), await all(other)]).toEqual([
      false,
      undefined,
      [],
    ]);
    const writer = await own.claim(stream);
    const batches = await Promise.all([
      writer.append([{ type: "a" }, { type: "b" }]),
      writer.append([{ type: "c" }]),
    ]);
    const entries = await all(other);
    expect(entries).toMatchObject([
      { seq: 1, epoch: 1, type: "stream", format: 2, ...stream },
      { seq: 2, type: "a", more: true },
      { seq: 3, type: "b" },
      { seq: 4, type: "c" },
    ]);
    expect(entries.slice(1)).toEqual(batches.flat());
    await other.claim(stream);
    expect(await other.last(stream)).toEqual(entries[3]);
  });

  it("a writer that has been replaced can neither append nor attach", async () => {
    const open = await backEnds[name]();
    const stale = await open().claim(stream);
    const fresh = await open().claim(stream);
    expect([stale.epoch, fresh.epoch]).toEqual([1, 2]);
    const late = () => failure(stale.append([{ type: "stale" }], { attach: [["k", 1]] }));
    expect((await late()).code).toBe("fenced");
    await fresh.append([{ type: "fresh" }]);
    expect((await late()).code).toBe("fenced");
    expect(await typesIn(open())).toEqual(["stream", "fresh"]);
    expect(await (await open().claim(stream)).attachment("k")).toBeUndefined();
  });

  it("of many who claim at once, each has its own epoch, and only the last can write", async () => {
    const open = await backEnds[name]();
    const writers = await Promise.all(Array.from({ length: 6 }, () => open().claim(stream)));
    expect(writers.map(({ epoch }) => epoch).sort()).toEqual([1, 2, 3, 4, 5, 6]);
    await Promise.allSettled(writers.map((writer) => writer.append([{ type: `${writer.epoch}` }])));
    expect(await typesIn(open())).toEqual(["stream", "6"]);
  });

  it("a claim that races with appends comes wholly before or after each", async () => {
    const open = await backEnds[name]();
    const [own, other] = [open(), open()];
    let writer = await own.claim(stream);
    const made = [];
    for (let n = 0; n < 20; n += 1) {
      const rival = (n % 2 ? own : other).claim(stream);
      const append = () => writer.append([{ type: `${n}` }]).then((batch) => made.push(...batch));
      for (const { reason } of await Promise.allSettled([append(), append()]))
        expect(reason?.code ?? "fenced").toBe("fenced");
      writer = await rival;
    }
    const entries = await all(other);
    expect(entries.slice(1)).toEqual(made);
    expect(entries.map(({ seq }) => seq)).toEqual(entries.map((_, n) => n + 1));
  });

  it("any history reads back from any position, with the attachments that stand", async () => {
    const open = await backEnds[name]();
    const [own, other] = [open(), open()];
    const key = fc.constantFrom("a", "b", "c/d.1", "e:2");
    const step = fc.record({
      texts: fc.array(fc.string({ unit: "binary" }), { maxLength: 3 }),
      attach: fc.array(fc.tuple(key, fc.oneof(fc.nat(), fc.string())), { maxLength: 2 }),
      release: fc.array(key, { maxLength: 1 }),
      claims: fc.nat(19).map((n) => n === 0),
    });
    const noise = await own.claim({ kind: "plugin", name: "noise" });
    let count = 0;
    await fc.assert(
      fc.asyncProperty(fc.array(step, { minLength: 140, maxLength: 160 }), async (steps) => {
        const of = { kind: "plugin", name: `p${count++}` };
        let writer = await own.claim(of);
        const [entries, attached] = [await all(own, of), new Map()];
        for (const { texts, attach, release, claims } of steps) {
          if (claims) writer = await own.claim(of);
          if (texts.length === 1) await noise.append([{ type: "noise" }]);
          const bodies = texts.map((text) => ({ type: "text", text }));
          entries.push(...(await writer.append(bodies, { attach, release })));
          for (const each of release) attached.delete(each);
          for (const [each, value] of attach) attached.set(each, value);
          if (claims)
            for (const [each, value] of attached) expect(await writer.attachment(each)).toBe(value);
        }
        for (let after = 0; after <= entries.length; after += 1) {
          const { value: page } = await other.read(of, after)[Symbol.asyncIterator]().next();
          expect(page?.[0]).toEqual(entries[after]);
        }
        expect(await all(other, of)).toEqual(entries);
        const next = await other.claim(of);
        for (const each of ["a", "b", "c/d.1", "e:2"])
          expect(await next.attachment(each)).toBe(attached.get(each));
      }),
      { numRuns: 2, endOnFailure: true },
    );
  });

  it("an entry or an attachment may be many times NATS's message limit", async () => {
    const open = await backEnds[name]();
    const text = "é😀x".repeat(700_000);
    await (await open().claim(stream)).append([{ type: "big", text }], { attach: [["k", text]] });
    const other = open();
    expect((await other.last(stream)).text === text).toBe(true);
    expect((await (await other.claim(stream)).attachment("k")) === text).toBe(true);
    expect(await other.list("session")).toEqual(["s"]);
  });

  it("streams are told apart by kind and by name, and a bad name is refused", async () => {
    const transcript = (await backEnds[name]())();
    const names = ["a", "a.", "a..b", "a.b", "a.piece", "a_b"];
    for (const each of names) await transcript.claim({ kind: "session", name: each });
    await transcript.claim({ kind: "plugin", name: "a" });
    await transcript.remove({ kind: "session", name: "a" });
    expect(await transcript.list("session")).toEqual(names.slice(1));
    expect(await transcript.list("plugin")).toEqual(["a"]);
    for (const each of ["*", ">", "a b", "../a", ""])
      expect((await failure(transcript.claim({ kind: "session", name: each }))).code).toBe(
        "bad_usage",
      );
  });

  it("a restored stream is exactly what was given, and never replaces one", async () => {
    const transcript = (await backEnds[name]())();
    const entries = [1, 2].map((seq) => ({ seq, at: 5, epoch: seq + 2, type: "old" }));
    await transcript.restore(stream, entries, { attach: [["k", { kept: true }]] });
    expect((await failure(transcript.restore(stream, entries.slice(0, 1)))).message).toMatch(
      /already exists/,
    );
    expect(await all(transcript)).toEqual(entries);
    const writer = await transcript.claim(stream);
    expect([writer.epoch, await writer.attachment("k")]).toEqual([5, { kept: true }]);
  });

  it("removing a stream fences its writer, even once the name is in use again", async () => {
    const open = await backEnds[name]();
    const [own, other] = [open(), open()];
    const writer = await own.claim(stream);
    await writer.append([{ type: "old" }], { attach: [["k", 1]] });
    await all(own);
    await other.remove(stream);
    expect((await failure(writer.append([{ type: "late" }]))).code).toBe("fenced");
    expect(await other.has(stream)).toBe(false);
    const next = await other.claim(stream);
    for (const type of ["x", "y", "z"]) await next.append([{ type }]);
    expect((await failure(writer.append([{ type: "late" }]))).code).toBe("fenced");
    expect((await all(own, stream, 2)).map(({ type }) => type)).toEqual(["y", "z"]);
    expect(await next.attachment("k")).toBeUndefined();
  });

  it("a rewrite keeps positions and attachments, and a reader in its way goes on", async () => {
    const open = await backEnds[name]();
    const [own, other] = [open(), open()];
    const plugin = { kind: "plugin", name: "p" };
    const writer = await own.claim(plugin);
    const large = "secret".repeat(50_000);
    const expected = await all(own, plugin);
    for (const text of ["a", large, "é".repeat(100_000), "b", "c", "d"])
      expected.push(
        ...(await writer.append([{ type: "text", text }], { attach: [[text[0], text]] })),
      );
    await writer.saveCheckpoint("old");
    for (const startAt of [2, 4, 5]) {
      const reader = other.read(plugin, 4)[Symbol.asyncIterator]();
      const seen = (await reader.next()).value;
      const segment = { ...expected[0], type: "segment", seq: startAt };
      const blank = { ...expected.find(({ seq }) => seq === 6), text: "x".repeat(startAt) };
      await writer.rewrite({
        startAt,
        replace: [segment, blank],
        release: ["s"],
        attach: [["a", startAt]],
      });
      expected.splice(0, startAt - expected[0].seq + 1, segment);
      expected[6 - startAt] = blank;
      for (let page = await reader.next(); !page.done; page = await reader.next())
        seen.push(...page.value);
      expect(seen.map(({ seq }) => seq)).toEqual(
        expected.map(({ seq }) => seq).filter((seq) => seq > 4),
      );
      expected.push(...(await writer.append([{ type: "later" }])));
      expect(await all(other, plugin)).toEqual(expected);
      expect([await other.entry(plugin, startAt - 1), await other.entry(plugin, 6)]).toEqual([
        undefined,
        blank,
      ]);
    }
    expect(await other.checkpoint(plugin)).toBeUndefined();
    const next = await other.claim(plugin);
    expect([
      await next.attachment("a"),
      await next.attachment("s"),
      await next.attachment("d"),
    ]).toEqual([5, undefined, "d"]);
    expect((await failure(writer.rewrite({ replace: [] }))).code).toBe("fenced");
    expect(await all(own, plugin)).toEqual(expected);
  });

  it("a checkpoint replaces the last, and goes with its stream", async () => {
    const open = await backEnds[name]();
    const stale = await open().claim(stream);
    for (const text of ["x".repeat(300_000), "y".repeat(300_000), "small"]) {
      await stale.saveCheckpoint(text);
      expect((await open().checkpoint(stream)) === text).toBe(true);
    }
    await open().claim(stream);
    expect((await failure(stale.saveCheckpoint("stale"))).code).toBe("fenced");
    await open().remove(stream);
    await open().claim(stream);
    expect(await open().checkpoint(stream)).toBeUndefined();
  });

  it("entries are found by their tags, whether or not they are indexed yet", async () => {
    const transcript = (await backEnds[name]())();
    const writer = await transcript.claim(stream);
    const bodies = Array.from({ length: 1300 }, (_, n) => ({ type: "x", request: `r${n % 100}` }));
    const entries = [
      ...(await writer.append(bodies)),
      ...(await writer.append(bodies.slice(0, 50))),
    ];
    const found = [];
    const query = { tags: [requestTag("r7")], prefixes: [requestTag("r9")] };
    for await (const page of transcript.find(stream, query, 200)) found.push(...page);
    expect(found).toEqual(
      entries.filter(({ seq, request }) => seq > 200 && /^r(7$|9)/.test(request)),
    );
  });

  it("the index pages, searches, and follows commits that carry no summary", async () => {
    const open = await backEnds[name]();
    const [own, other] = [open(), open()];
    const said = {
      a: "Où est ma commande?",
      b: "Mail ann@shop.no the ORDERS",
      c: "我的订单在哪里",
      d: 'an "order" OR two*',
    };
    const queued = (text) => [{ type: "prompt.queued", request: text, text }];
    for (const [id, text] of Object.entries(said)) await createSession(own, id, queued(text));
    const list = async (query) =>
      (await listSummaries(other, { order: "oldest", limit: 10, ...query })).map(({ id }) => id);
    const search = async (words) => (await list({ terms: searchTermsOf(words) })).sort().join("");
    const answers = {
      order: "bd",
      "ou COMMANDE": "a",
      订单: "c",
      "ann@shop.no": "b",
      "shop.ann": "",
      '"OR two*': "d",
      rder: "",
    };
    for (const [words, ids] of Object.entries(answers))
      expect(await search(words), words).toBe(ids);

    const [first] = await listSummaries(other, { order: "oldest", limit: 1 });
    expect([first.id, ...(await list({ after: [first.updatedAt, first.id] }))]).toEqual(
      await list({}),
    );
    await (await own.claim({ kind: "session", name: "a" })).append(queued("One more order"));
    await own.remove({ kind: "session", name: "b" });
    expect(await other.index.outdated()).toEqual(["a"]);
    expect([await search("order"), await search("order commande")]).toEqual(["ad", "a"]);
    expect(await own.index.outdated()).toEqual([]);
  });
});

test.skipIf(!hasNats)(
  "a cluster stores a large value once, and deletes it with its last user",
  async () => {
    const cluster = await deployment();
    const [transcript, nats] = [opener({ cluster })(), await outsider(cluster)];
    const stored = async () =>
      (await nats.manager.streams.info(nats.nameOf("transcript"), { subjects_filter: ">" })).state;
    const result = { page: "x".repeat(1e6) };
    const plugin = await transcript.claim({ kind: "plugin", name: "p" });
    const [finished] = await plugin.append([{ type: "finished", receipt: { result } }], {
      attach: [["call", { result }]],
    });
    await (await transcript.claim(stream)).append([{ type: "tool.result", result }]);
    expect(Math.round((await stored()).bytes / 1e6)).toBe(1);
    await transcript.remove(stream);
    expect(await plugin.attachment("call")).toEqual({ result });
    await plugin.rewrite({ replace: [{ ...finished, receipt: null }], release: ["call"] });
    expect((await stored()).bytes).toBeLessThan(10_000);
  },
);

test.skipIf(!hasNats)("what others publish on a stream's subject is passed over", async () => {
  const cluster = await deployment();
  const [open, nats] = [opener({ cluster }), await outsider(cluster)];
  const transcript = open();
  const litter = async (name = "s") => {
    for (const text of ["", "junk", "null\n", "{}\n{}"])
      await nats.jetstream.publish(nats.subject(`transcript.session.${name}`), text);
  };
  await transcript.list("session");
  await Promise.all([litter(), litter("no!name")]);
  expect(await transcript.has(stream)).toBe(false);
  const stale = await transcript.claim(stream);
  await litter();
  await stale.append([{ type: "a" }], { attach: [["k", 1]] });
  await litter();
  const fresh = await open().claim(stream);
  await litter();
  expect((await failure(stale.append([{ type: "stale" }]))).code).toBe("fenced");
  await fresh.append([{ type: "b" }]);
  await litter();
  expect([fresh.epoch, await fresh.attachment("k")]).toEqual([2, 1]);
  expect(await typesIn(open())).toEqual(["stream", "a", "b"]);
  expect(await all(open(), stream, 1)).toMatchObject([{ type: "a" }, { type: "b" }]);
  expect(await transcript.list("session")).toEqual(["s"]);
  await transcript.remove(stream);
  await litter();
  expect((await failure(fresh.append([{ type: "late" }]))).code).toBe("fenced");
});

test.skipIf(!hasNats)("a deployment in a newer format is refused, and left as it was", async () => {
  const cluster = await deployment();
  const nats = await outsider(cluster);
  const name = nats.nameOf("transcript");
  const subjects = [nats.subject("transcript.>")];
  await nats.manager.streams.add({ name, subjects, description: "Logos, format 3" });
  await nats.jetstream.publish(nats.subject("transcript.session.s"), "later");
  const stored = async () =>
    (await nats.manager.streams.list().next())
      .filter(({ config }) => config.name.includes(cluster.name))
      .map(({ config, state }) => ({ config, state }));
  const before = await stored();
  const transcript = opener({ cluster })();
  for (const use of [
    ...["has", "last", "claim", "remove"].map((each) => () => transcript[each](stream)),
    () => all(transcript),
    () => transcript.list("session"),
    () => transcript.restore(stream, []),
    () => openDeployment(cluster),
  ])
    await expect(use()).rejects.toThrow(/format 3.*Upgrade Logos/);
  expect(await stored()).toEqual(before);
});

test.skipIf(!hasNats)(
  "a server's own message limit is kept to through a reconnection",
  async () => {
    const server = await startNats({ config: "max_payload: 16384" });
    const nats = await outsider({ ...(await deployment()), nats: [server.url] });
    await server.crash();
    await expect.poll(() => nats.connection.info).toBeUndefined();
    expect(nats.pieceBytes).toBe(8192);
  },
);

test.skipIf(!hasNats)("a commit whose acknowledgement is lost is made once", async () => {
  const cluster = await deployment();
  const proxy = await faultyProxy([{ port: Number(new URL(cluster.nats[0]).port) }]);
  const writer = await opener({ cluster: { ...cluster, nats: proxy.urls } })().claim(stream);
  const witness = opener({ cluster })();
  proxy.drops = (_, toServer) => !toServer;
  const appended = writer.append([{ type: "once" }]);
  await expect.poll(() => typesIn(witness)).toEqual(["stream", "once"]);
  proxy.restore();
  expect(await appended).toMatchObject([{ seq: 2 }]);
  await writer.append([{ type: "next" }]);
  expect(await typesIn(witness)).toEqual(["stream", "once", "next"]);
});
