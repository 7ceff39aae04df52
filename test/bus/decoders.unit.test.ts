import fc from "fast-check";
import { pack } from "msgpackr";
import { expect, test } from "vitest";
import { checkProperty } from "../../props/support/search.ts";
import { jsonValue } from "../../props/support/values.ts";
import { LogosError } from "../../protocol/errors.ts";
import { toJson } from "../../protocol/json.ts";
import { Frame } from "../../protocol/wire/frame.ts";
import { LengthSplitter } from "../../protocol/wire/length-splitter.ts";
import { LineSplitter } from "../../protocol/wire/lines.ts";
import { measureJson, measureMsgpack } from "../../protocol/wire/measure.ts";
import { Outbox } from "../../protocol/wire/outbox.ts";

const check = (...args) => checkProperty(fc.property(...args), 2000);

const message = jsonValue.chain((data) =>
  fc.constantFrom(
    { type: "call", from: "a", to: "b", id: "a:1", name: "x", args: data, timeoutMs: 5 },
    { type: "reply", from: "a", to: "b", id: "a:1", result: data },
    { type: "broadcast", from: "a", topic: "t", data },
  ),
);
const encoding = fc.constantFrom("json", "msgpack");
const plain = (each) => JSON.parse(JSON.stringify(each));

/** Checks that `bytes` are refused with a named error, or mean the same in both encodings. */
function expectSound(bytes, encoded) {
  let frame;
  try {
    frame = Frame.decode(bytes, encoded);
  } catch (error) {
    expect(error).toBeInstanceOf(LogosError);
    expect(error.code).toMatch(/^(bad_message|too_large)$/);
    return;
  }
  expect(frame.bytes("json").includes("\n")).toBe(false);
  for (const other of ["json", "msgpack"]) {
    expect(plain(Frame.decode(frame.bytes(other), other).message)).toEqual(plain(frame.message));
  }
}

test("any message comes back the same from either encoding", () => {
  return check(message, encoding, (sent, encoded) => {
    expect(Frame.decode(new Frame(sent).bytes(encoded), encoded).message).toEqual(sent);
  });
});

test("random bytes are refused with a named error", () => {
  return check(fc.uint8Array({ maxLength: 64 }), encoding, (bytes, encoded) => {
    expect(() => Frame.decode(Buffer.from(bytes), encoded)).toThrow(LogosError);
  });
});

test("a damaged frame is refused, or means one thing", () => {
  const edit = fc.tuple(fc.nat(), fc.nat(2), fc.array(fc.nat(255), { maxLength: 2 }));
  return check(
    message,
    encoding,
    fc.array(edit, { minLength: 1, maxLength: 3 }),
    (sent, encoded, edits) => {
      const bytes = [...new Frame(sent).bytes(encoded)];
      for (const [at, removed, added] of edits) bytes.splice(at % bytes.length, removed, ...added);
      expectSound(Buffer.from(bytes), encoded);
    },
  );
});

test("both encodings are measured as holding the values that they do", () => {
  const count = (each) =>
    typeof each === "object" && each
      ? Object.values(each).reduce((sum, item) => sum + count(item), 1)
      : 1;
  return check(message, fc.nat(2), (sent, indent) => {
    expect(measureJson(Buffer.from(JSON.stringify(sent, null, indent)))).toBe(count(sent));
    expect(measureMsgpack(new Frame(sent).bytes("msgpack"))).toBe(count(sent));
  });
});

test("a frame may be 128 levels deep, which leaves room for the deepest value", () => {
  const nested = (depth) => JSON.parse("[".repeat(depth) + "]".repeat(depth));
  expect([measureMsgpack(pack(nested(128))), toJson(nested(100), "It").length]).toEqual([128, 1]);
  expect(() => measureMsgpack(pack(nested(129)))).toThrow(/over 128 levels/);
  expect(() => measureJson(Buffer.from(JSON.stringify(nested(129))))).toThrow(/over 128 levels/);
  expect(() => toJson(nested(101), "It")).toThrow(/100 levels/);
});

test("numbers count towards a value's size with all their digits", () => {
  const numbers = (count) => Array(count).fill(-0.0000012345678901234567);
  expect(toJson(numbers(645_000), "It")).toHaveLength(645_000);
  expect(() => toJson(numbers(646_000), "It")).toThrow(/16 MiB/);
});

test("lines are the same however their bytes are cut up, and stop at the first long one", () => {
  const text = fc.string({
    unit: fc.constantFrom(..."\n\n\r\u2028😀ab"),
    maxLength: 60,
    size: "max",
  });
  return check(text, fc.array(fc.nat(200)), (whole, cuts) => {
    const limit = 20;
    const lines = whole.split("\n");
    const long = lines.findIndex((line) => Buffer.byteLength(line) > limit);
    const splitter = new LineSplitter(limit);
    const found = [];
    const ends = [0, ...cuts.sort((a, b) => a - b), undefined];
    const fitted = ends
      .slice(1)
      .map((end, i) =>
        splitter.push(Buffer.from(whole).subarray(ends[i], end), (line) => found.push(`${line}`)),
      );
    expect(found).toEqual(lines.slice(0, long).filter((line) => line && line !== "\r"));
    expect(fitted.includes(false)).toBe(long >= 0);
  });
});

test.for([
  ["entries", 1, 1024],
  ["bytes", 2 ** 20, 64],
])(
  "a queue that is out of %s keeps all control frames and the newest lossy ones",
  ([, size, room]) => {
    const [outbox, shared] = [new Outbox(), Buffer.alloc(size)];
    const frames = Array.from({ length: room * 3 }, () => shared.subarray());
    const isControl = (i) => i % 8 === 0;
    for (const [i, frame] of frames.entries())
      outbox.add(frame, isControl(i) ? undefined : "topic");

    expect(outbox.next()).toEqual({ type: "dropped", topic: "topic", count: room * 2 });
    const kept = Array.from({ length: room }, () => frames.indexOf(outbox.next()));
    const lossy = [...frames.keys()].filter((i) => !isControl(i));
    expect(kept).toEqual(
      [...frames.keys()].filter((i) => isControl(i) || lossy.indexOf(i) >= room * 2),
    );
    expect(outbox.next()).toBeUndefined();
  },
);

test("frames that follow their lengths are found however they arrive, up to one that is too large", () => {
  const frames = fc.array(fc.uint8Array({ maxLength: 12 }).map((bytes) => Buffer.from(bytes)));
  fc.assert(
    fc.property(frames, fc.infiniteStream(fc.integer({ min: 1, max: 30 })), (sent, sizes) => {
      const splitter = new LengthSplitter(10);
      const found = [];
      let rest = Buffer.from(sent.flatMap((frame) => [0, 0, 0, frame.length, ...frame]));
      let isWhole = true;
      while (rest.length > 0) {
        const size = sizes.next().value;
        isWhole = splitter.push(rest.subarray(0, size), (frame) => found.push(frame));
        rest = rest.subarray(size);
      }
      const tooLarge = sent.findIndex(({ length }) => length > 10);
      expect([found, isWhole]).toEqual(
        tooLarge < 0 ? [sent, true] : [sent.slice(0, tooLarge), false],
      );
    }),
  );
});
