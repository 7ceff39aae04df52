import { homedir } from "node:os";
import { join } from "node:path";
import { expect, test } from "vitest";
import { readConfig } from "../../runtime/config/file.ts";
import { parseMirror } from "../../store/sqlite/mirror/parse-mirror.ts";
import { project } from "../support/project.ts";

const utf16 = (text) => Buffer.from(text, "utf16le");
const savings = {
  "with a byte-order mark": (text) => `\ufeff${text}`,
  "with CRLF": (text) => text.replaceAll("\n", "\r\n"),
  "with CR": (text) => text.replaceAll("\n", "\r"),
  "as UTF-16": (text) => utf16(`\ufeff${text}`),
  "as UTF-16 with no mark": utf16,
  "as big-endian UTF-16": (text) => utf16(`\ufeff${text}`).swap16(),
};

test.for(Object.keys(savings))("a config and its .env mean the same when saved %s", (how) => {
  const config = `// Mine\n{\n  "agent": "Мои файлы\\\\\${NAME}.ts", /* or none */\n  "system": "Pay \${PRICE}",\n}\n`;
  const app = project(undefined, {
    "logos.json": savings[how](config),
    ".env": savings[how]('# Mine\nOTHER=1\nexport NAME="代理 one"\n'),
    "Мои файлы/代理 one.ts": "",
  });
  const expected = { agent: app.path("Мои файлы/代理 one.ts"), system: "Pay ${PRICE}" };
  expect(readConfig(app.path("logos.json"))).toMatchObject(expected);
});

test.for([
  ['{\n"mcpservers": {}}', /:2:1: "mcpservers": there is no such key. Did you mean "mcpServers"\?/],
  [
    '{"mcpServers": {"a": {\n"comand": "x"}}}',
    /:2:1: "mcpServers.a.comand": .* Did you mean "command"\?/,
  ],
  ['{"limits": {"callTimeout": 1}}', /Did you mean "callTimeoutMs"\?/],
  [
    '{"model": {"provider": "anthropic", "model": "m", "base_url": ""}}',
    /Did you mean "baseUrl"\?/,
  ],
  ['{"limits": {"zebra": 1}}', /The keys are rounds, /],
  ['{"agent": "${NO_SUCH_FOLDER}/a.ts"}', /:1:2: "agent": the variable NO_SUCH_FOLDER is not set/],
  ['{"agent": "~/no such agent.ts"}', `there is no file ${join(homedir(), "no such agent.ts")}`],
  ['{"agent": "C:\\Users\\me"}', /In a path, write \/ or \\\\/],
  ["{“system”: 1}", /Use plain double quotes/],
  ['{"mcpServers": {"a": {}}}', /give it either a "command" or a "url"/],
  ['{"mcpServers": {"a": {"url": "http://127.0.0.1", "restore": "replay"}}}', /starts itself/],
  ['{"mcpServers": {"a b": {"command": "x"}, "a.b": {"command": "x"}}}', /already called "a-b"/],
])("%s is refused with its place and its cause", ([text, message]) => {
  const app = project(undefined, { "logos.json": text });
  expect(() => readConfig(app.path("logos.json"))).toThrow(message);
});

const entries = [
  { seq: 1, text: 'a "}" and\n{ \\' },
  { seq: 2, more: true },
  { seq: 3, inner: { list: [{}] } },
];
const lines = entries.map((entry) => JSON.stringify(entry));

test.for([
  ["blank lines, comments and no last line end", `# Mine\n\n${lines.join("\n  \n// {\n")}`],
  ["CR alone", lines.join("\r")],
  ["an array", JSON.stringify(entries, null, 2)],
  [
    "entries that are indented",
    entries.map((entry) => JSON.stringify(entry, null, 2)).join("\r\n"),
  ],
  ["files that were joined", lines.join("\n\ufeff")],
])("a mirror is read whole from %s", ([, text]) => {
  expect(parseMirror(text)).toEqual({ entries, droppedLines: 0 });
});

test.for([
  [[lines[0], "stray words", lines[2]], /Line 2 is not an entry/],
  [[lines[0], lines[1].slice(0, -1), lines[2]], /Line 2 is not an entry: it does not end/],
  [[lines[0], lines[1].slice(1), lines[2]], /Line 2 is not an entry/],
  [[...lines, "and more"], /Line 4 is not an entry/],
])("a mirror that is damaged before its end is refused: %j", ([damaged, message]) => {
  expect(() => parseMirror(damaged.join("\n"))).toThrow(message);
});
