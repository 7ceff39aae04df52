// Tests the `files` plugin on files as people save them, and on files that the model must not see.
import fs from "node:fs";
import { nkeys } from "@nats-io/transport-node";
import { expect, test } from "vitest";
import { deployment, machine } from "../support/cluster.ts";
import { hasNats } from "../support/nats.ts";
import { failure, fixture, project } from "../support/project.ts";

const files = { builtin: "files", root: "." };
const utf16le = (text) => Buffer.from(text, "utf16le");
const utf16be = (text) => utf16le(text).swap16();
const windows = (text) => Buffer.from(text.replaceAll("€", "\x80"), "latin1");
const crlf = (text) => text.replaceAll("\n", "\r\n");

/** Each function returns the bytes that its kind of editor would save for a text. */
const editors = {
  "UTF-8": (text) => Buffer.from(text),
  "UTF-8 with a mark and CRLF": (text) => Buffer.from(`\ufeff${crlf(text)}`),
  "Latin-1": windows,
  "Latin-1 with CRLF": (text) => windows(crlf(text)),
  "UTF-16 from Notepad": (text) => utf16le(`\ufeff${crlf(text)}`),
  "big-endian UTF-16": (text) => utf16be(`\ufeff${text}`),
  "UTF-16 with no mark": utf16le,
  "UTF-8 with CR": (text) => Buffer.from(text.replaceAll("\n", "\r")),
};

test("every tool handles a file in the format that it was saved in", async () => {
  const app = project({ plugins: { files } });
  const logos = await app.start();
  for (const [path, save] of Object.entries(editors)) {
    const expectSaved = (text) => expect(fs.readFileSync(app.path(path)), path).toEqual(save(text));
    app.write(path, save("menu\ncafé: 5\nend\n"));
    expect(await logos.call("read_file", { path, from: 2, lines: 1 })).toMatch(/^café: 5[\r\n]+$/);
    expect(await logos.call("search_files", { path, text: "CAFÉ", ignoreCase: true })).toEqual({
      matches: [{ path, line: 2, text: "café: 5" }],
    });
    await logos.call("edit_file", { path, old: "é: 5", new: "é: 6 €\nthé: 4 €" });
    expectSaved("menu\ncafé: 6 €\nthé: 4 €\nend\n");
    const { savedAs } = await logos.call("write_file", { path, content: "Zürich\nBern\n" });
    expectSaved("Zürich\nBern\n");
    expect(savedAs === undefined).toBe(path === "UTF-8");
    await logos.call("write_file", { path, content: await logos.call("read_file", { path }) });
    expectSaved("Zürich\nBern\n");
    await logos.call("write_file", { path, content: "é\n", encoding: "utf8" });
    expect(app.read(path)).toBe("é\n");
  }
});

test("a spreadsheet keeps the CRLF of its rows, and the LF inside a cell", async () => {
  const sheet = 'id,note\r\n1,"two\nlines"\r\n2,b\r\n';
  const app = project({ plugins: { files } });
  const logos = await app.start();
  const path = "sheet.csv";
  for (const [name, args, expected] of [
    ["edit_file", { old: "2,b", new: "2,b\n3,c" }, `${sheet}3,c\r\n`],
    ["edit_file", { old: "2,b\r\n", new: "2,b\n3,c\n" }, `${sheet}3,c\r\n`],
    ["edit_file", { old: "\n2,b", new: "" }, sheet.replace("2,b\r\n", "")],
    ["edit_file", { old: "two", new: "or\nthree" }, sheet.replace("two", "or\nthree")],
    ["edit_file", { old: "two\nlines", new: "2\nrows" }, sheet.replace("two\nlines", "2\nrows")],
    ["write_file", { content: `${sheet.replaceAll("\r", "")}3,c\n` }, `${sheet}3,c\r\n`],
    ["write_file", { content: sheet.replace("two", "2") }, sheet.replace("two", "2")],
  ]) {
    app.write(path, sheet);
    const { savedAs } = await logos.call(name, { path, ...args });
    expect([app.read(path), savedAs]).toEqual([expected, "utf-8, mixed line ends"]);
  }
});

test("what cannot be done in a file's own format is refused, or reported", async () => {
  const saved = {
    latin: windows("café\n"),
    dos: Buffer.from("one\r\ntwo\r\n"),
    // The Russian for "hello" in windows-1251, and "hi" in UTF-32.
    russian: Buffer.from("x = 1 // \xef\xf0\xe8\xe2\xe5\xf2\n", "latin1"),
    // The Japanese for "hello, a table" in Shift JIS. Its last character ends in the byte of "\".
    japanese: Buffer.from("82b182f182c982bf82cd955c0a", "hex"),
    wide: Buffer.from("fffe00006800000069000000", "hex"),
  };
  const app = project({ plugins: { files } }, saved);
  const logos = await app.start();
  for (const [name, args, why] of [
    ["edit_file", { path: "latin", old: "café", new: "кафе" }, /windows-1252, which has no "к"/],
    ["write_file", { path: "latin", content: "😀" }, /which has no "😀"/],
    ["edit_file", { path: "dos", old: "one\r", new: "1" }, /would split one/],
    ["edit_file", { path: "russian", old: "1", new: "é" }, /could damage it/],
    ["edit_file", { path: "wide", old: "h", new: "ho" }, /could damage it/],
    ["edit_file", { path: "japanese", old: "\\", new: "/", all: true }, /could damage it/],
    ["read_file", { path: "russian" }, /Read it as base64/],
  ]) {
    expect((await failure(logos.call(name, args))).message).toMatch(why);
    expect(fs.readFileSync(app.path(args.path))).toEqual(saved[args.path]);
  }
  app.write("long", "line\n".repeat(3_000_000));
  const { skipped } = await logos.call("search_files", { text: "привет" });
  expect(skipped.map(({ path }) => path)).toEqual(["japanese", "long", "russian", "wide"]);

  await logos.call("edit_file", { path: "russian", old: "1", new: "2" });
  expect(fs.readFileSync(app.path("russian"))).toEqual(Buffer.from(saved.russian).fill("2", 4, 5));
  app.write("russian", Buffer.from("\xef\xf0\xe8\xe2\xe5\xf2\r\n", "latin1"));
  await logos.call("write_file", { path: "russian", content: "привет\n" });
  expect(app.read("russian")).toBe("привет\r\n");
  await logos.call("edit_file", { path: "dos", old: "\ntwo", new: "" });
  expect(app.read("dos")).toBe("one\r\n");
  await logos.call("edit_file", { path: "dos", old: "\r\n", new: "\n", all: true });
  expect(app.read("dos")).toBe("one\n");
});

test("no tool shows, moves or changes a file of secrets or a home, by any name", async () => {
  const server = { command: process.execPath, args: [fixture("mcp-server.mjs")] };
  const app = project(
    { plugins: { files }, mcpServers: { off: { ...server, envFile: "off.txt", disabled: true } } },
    {
      "vault/real.txt": "KEY=hush-1\n",
      "off.txt": "KEY=hush-2\n",
      "conf/later.txt": "KEY=hush-3\n",
      "copy.txt": "KEY=hush-1\n",
      "backup/token": "hush-4",
      "backup/supervisor.lock": "",
      "open.txt": "no hush here\n",
      ".env.local": "KEY=hush-5\n",
      ".env.example": "KEY=\n",
    },
  );
  fs.symlinkSync("vault/real.txt", app.path(".env"));
  fs.symlinkSync(".env", app.path("link"));
  fs.symlinkSync("conf", app.path("way"));
  fs.linkSync(app.path("off.txt"), app.path("hard"));
  const logos = await app.start();
  await logos.mount("later", { mcp: { ...server, envFile: "way/later.txt" } });
  await logos.unmount("later");
  await logos.call("move_file", { from: "way", to: "other" });

  const hidden = [".env", "vault/real.txt", "off.txt", "conf/later.txt", "other/later.txt"];
  for (const path of [
    ...hidden,
    ".env.local",
    "copy.txt",
    "hard",
    "backup/token",
    ".logos/token",
    "link",
  ]) {
    const calls = [
      ["read_file", { path, encoding: "base64" }],
      ["search_files", { path, text: "hush" }],
      ["edit_file", { path, old: "hush", new: "" }],
      ["write_file", { path, content: "" }],
      ["move_file", { from: path, to: "out" }],
      ["delete_file", { path }],
    ];
    // A link that is not the config's own may be moved or deleted.
    for (const [name, args] of path === "link" ? calls.slice(0, 4) : calls)
      expect((await failure(logos.call(name, args))).message).toMatch(/secrets|Logos's own data/);
  }
  await logos.call("read_file", { path: ".env.example" });
  for (const from of ["vault", "conf"])
    await expect(logos.call("move_file", { from, to: "out" })).rejects.toThrow(/file of secrets/);
  expect(await logos.call("search_files", { text: "hush" })).toEqual({
    matches: [{ path: "open.txt", line: 1, text: "no hush here" }],
  });
  const { entries } = await logos.call("list_files", { recursive: true });
  expect(entries.map(({ path }) => path).join(" ")).toBe(
    ".env.example conf link logos.json open.txt other runs.txt vault",
  );
});

test.skipIf(!hasNats)(
  "a machine's credentials for NATS are hidden, and so are new ones",
  async () => {
    const block = (name, text) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n\n`;
    const credentials = () =>
      block("NATS USER JWT", "a.b.c") +
      block("USER NKEY SEED", Buffer.from(nkeys.createUser().getSeed()));
    const app = machine(
      "a",
      { ...(await deployment()), creds: "first.creds" },
      { plugins: { files } },
      { "first.creds": credentials(), "second.creds": credentials() },
    );
    const read = async (path) => app.logos("call", "read_file", JSON.stringify({ path }));
    await app.logos("up", "--detach");
    expect((await read("first.creds")).stderr).toMatch(/holds secrets/);
    app.write("logos.json", app.read("logos.json").replace("first.creds", "second.creds"));
    expect((await read("second.creds")).stderr).toMatch(/holds secrets/);
  },
);
