import { mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { parseSkill } from "../../actors/builtin/skills/front-matter.ts";
import { skillsPlugin } from "../../actors/builtin/skills/plugin.ts";
import { loadWarnings } from "../../actors/plugin/definition.ts";
import { checkConfig } from "../../runtime/config/schema.ts";

const skill = (name, description = `About ${name}.`, body = `Do ${name}.`) =>
  `---\nname: ${name}\ndescription: ${description}\n---\n${body}\n`;

/** Loads the plugin on these files. Their paths are from the root, and `{ link }` makes a link. */
function load(files, options = {}) {
  const top = realpathSync(mkdtempSync(join(tmpdir(), "logos skills-")));
  onTestFinished(() => rmSync(top, { recursive: true }));
  const [root, home] = [join(top, "skills"), join(top, "home")];
  for (const folder of [root, home]) mkdirSync(folder);
  for (const [name, contents] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    if (typeof contents.link === "string") symlinkSync(contents.link, join(root, name));
    else writeFileSync(join(root, name), contents);
  }
  const log = [];
  const plugin = skillsPlugin({ root, home, resultChars: 16_000, ...options }, (line) => {
    log.push(line);
  });
  const call =
    (name) =>
    (args, ctx = { session: "s" }) =>
      plugin.tools[name]().run(args, ctx);
  const list = plugin.tools.read_skill?.().description.split("\n").slice(1);
  const [read, search] = [call("read_skill"), call("search_skills")];
  return { plugin, list, read, search, log, warnings: plugin[loadWarnings] };
}

test.for([
  ["description: Use when: asked", "Use when: asked"],
  ["description: Use for:", "Use for:"],
  ["description: Bills.\n\n  Keywords: tax, VAT\nlicense: MIT", "Bills. Keywords: tax, VAT"],
  ["description: One line\nand the next\nlicense: MIT", "One line and the next"],
  ["description: >-\n  Folded: one\n  two", "Folded: one two"],
  ["description: |\n  Above\n  ---\n  below", "Above --- below"],
  ["description: >\nNot indented", "Not indented"],
  ["description:\n  On the next line", "On the next line"],
  ['description: "Says \\"hi\\"\\n twice"\nargument-hint: [a] [b]', 'Says "hi" twice'],
  ['description: "Says "hi" twice"', 'Says "hi" twice'],
  ['description: "Ship it" starts this', '"Ship it" starts this'],
  ["description: 'It's for C:\\Users'", "It's for C:\\Users"],
  ["description: [Beta] Sorts mail", "[Beta] Sorts mail"],
  ["description: [Fill this in]", "[Fill this in]"],
  ["description: **Always** use", "**Always** use"],
  ["description: *Always", "*Always"],
  ["description: `git` and @ann", "`git` and @ann"],
  ["description: Posts in #sales daily", "Posts in #sales daily"],
  ["description: Posts # a comment", "Posts"],
  ["description:No space", "No space"],
  ["Description: 1.10", "1.10"],
  ["description: Tabs\nmetadata:\n\tdescription: inner", "Tabs"],
  ["description: First\ndescription: Second", "Second"],
])("the front matter %j is read as its author meant it", ([yaml, description]) => {
  const read = parseSkill(`---\nname: 007\n${yaml}\n---\nOne\n---\nTwo\n`);
  expect(read).toMatchObject({ name: "007", description, body: "One\n---\nTwo" });
});

test("a skill loads however it was saved, and wherever it was put", () => {
  const utf16 = (text) => Buffer.from(text, "utf16le");
  const { list, read, warnings, log } = load({
    "bom/SKILL.md": `\ufeff${skill("bom").replaceAll("\n", " \r\n")}`,
    "wide/SKILL.md": utf16(`\ufeff${skill("wide", "Größe")}`),
    "latin/SKILL.md": Buffer.from(skill("latin", "Café"), "latin1"),
    "banner/skill.md": `<!-- Generated.\n---\n-->\n\n# Title\n${skill("banner")}`,
    "team/.curated/nameless/SKILL.md": "---\ndescription: No name.\n---",
    "v2/SKILL.md": skill("Other Name"),
    "v2/examples/inner/SKILL.md": skill("inner"),
    "node_modules/x/SKILL.md": skill("x"),
    "../store/linked/SKILL.md": skill("linked"),
    "../store/stowed/SKILL.md": skill("stowed"),
    "../store/stowed/notes.md": "Notes",
    linked: { link: "../store/linked" },
    "stowed/SKILL.md": { link: "../../store/stowed/SKILL.md" },
    "team/loop": { link: ".." },
  });
  expect(list).toEqual([
    "- Other Name: About Other Name.",
    "- banner: About banner.",
    "- bom: About bom.",
    "- latin: Café",
    "- linked: About linked.",
    "- nameless: No name.",
    "- stowed: About stowed.",
    "- wide: Größe",
  ]);
  expect(warnings).toEqual([]);
  expect(log).toEqual([expect.stringMatching(/"v2"/), expect.stringMatching(/nameless/)]);
  expect(read({ name: "wide" })).toBe('<skill name="wide">\nDo wide.\n</skill>');
  expect(read({ name: "v2" })).toContain("\nexamples/inner/SKILL.md\n");
  expect(read({ name: "stowed", path: "notes.md" })).toBe("Notes");
});

test("each bad skill is named with its cause, and the rest load", () => {
  const { list, warnings } = load({
    "a-copy/SKILL.md": skill("good", "The copy."),
    "good/SKILL.md": skill("good"),
    "bare/SKILL.md": "# Only a title\nText",
    "binary/SKILL.md": Buffer.from([0, 1, 2, 255]),
    "mute/SKILL.md": "---\nname: mute\ndescription:\n---\n",
    "open/SKILL.md": "---\nname: open\ndescription: Open\n",
    "notepad/SKILL.md.txt": skill("notepad"),
    gone: { link: "../nowhere" },
    "1/2/3/4/5/6/7/SKILL.md": skill("deep"),
  });
  expect(list).toEqual(["- good: About good."]);
  expect(warnings).toEqual(
    [
      /"gone": it is a link that leads nowhere/,
      /"notepad": its SKILL.md.txt must be named SKILL.md/,
      /"1\/2\/3\/4\/5\/6": .*over 6 deep/,
      /"bare": it must begin with/,
      /"binary": .*UTF-8/,
      /"mute": it has no "description"/,
      /"open": .*no closing line/,
      /"a-copy": "good" has its name/,
    ].map((each) => expect.stringMatching(each)),
  );
});

test("with no skills there are no tools, and the log has what the warnings leave out", () => {
  const empty = load({ "README.md": "Soon" });
  expect([empty.plugin.tools, empty.warnings]).toEqual([{}, [expect.stringMatching(/found no/)]]);
  const bad = Array.from({ length: 15 }, (_, i) => [`s${i}/SKILL.md`, "Text"]);
  const { warnings, log } = load(Object.fromEntries(bad));
  expect([warnings.length, log.length]).toEqual([11, 15]);
  expect(warnings[10]).toMatch(/5 more/);
});

test("files are read only inside the skill's folder, and no secret is", () => {
  const png = Buffer.from("89504e470d0a1a0a00000000", "hex");
  const { read } = load({
    "a/SKILL.md": skill("a"),
    "a/scripts/run.py": "print(1)",
    "a/logo.png": png,
    "a/font.ttf": Buffer.from([0, 1, 0, 0, 0]),
    "a/.env": "KEY=1",
    "a/.env.example": "KEY=",
    "a/.git/config": "url",
    "a/env-link": { link: ".env" },
    "a/out": { link: "../b/SKILL.md" },
    "a/copy": "the token",
    "../home/token": "the token",
    "b/SKILL.md": skill("b"),
  });
  const file = (path) => read({ name: "a", path });
  expect(file(".")).toBe(".env.example\nenv-link\nfont.ttf\nlogo.png\nout\nscripts/run.py");
  for (const path of ["scripts\\run.py", "{baseDir}/scripts/run.py", "$SKILL_DIR/scripts/run.py"])
    expect(file(path)).toBe("print(1)");
  expect(file("logo.png")).toEqual({ type: "image", data: png.toString("base64") });
  expect(() => file("font.ttf")).toThrow(/not an image/);
  expect(() => file("none.md")).toThrow(/there is no "none.md"/);
  for (const path of ["../b/SKILL.md", "out"]) expect(() => file(path)).toThrow(/outside/);
  for (const path of [".env", "env-link", ".git/config", "copy"])
    expect(() => file(path)).toThrow(/secrets/);
  for (const name of ["../skills/b", "__proto__"]) expect(() => read({ name })).toThrow(/no skill/);
});

test("a skill that disables the model's use is hidden from sessions, even in invalid YAML", async () => {
  const { list, read, search } = load({
    "a/SKILL.md": skill("a", "Ships: now\ndisable-model-invocation: True # mine"),
    "b/SKILL.md": skill("b", "Ships later\ndisable-model-invocation: false"),
  });
  expect(list).toEqual(["- b: Ships later"]);
  expect(await search({ query: "ships" })).toBe("- b: Ships later");
  expect(() => read({ name: "a" })).toThrow(/no skill named/);
  expect(read({ name: "a" }, {})).toContain("Do a.");
});

test("the pages of a long file each fit in a result, and together are the file", () => {
  const text = `${"A line of text.\n".repeat(40)}x${"😀".repeat(400)}\nThe end.`;
  const { read } = load({ "a/SKILL.md": skill("a"), "a/long.md": text }, { resultChars: 300 });
  const page = (page) => read({ name: "a", path: "long.md", page });
  const count = Number(/Page 1 of (\d+)/.exec(page(1))[1]);
  const pages = Array.from({ length: count }, (_, i) => page(i + 1));
  expect(pages.filter((each) => each.length > 300 || !each.isWellFormed())).toEqual([]);
  expect(pages.map((each) => each.replace(/\n\[Page .*\]$/, "")).join("")).toBe(text);
  expect(() => page(count + 1)).toThrow(`The last is ${count}`);
});

test.for([
  [undefined, 300, /^- s0: (word ){19}word$/],
  [20_000, 300, /^- s0: word.*…$/],
  [3000, 300, /^- s0$/],
  [12, 2, /^- s0$/],
] as const)("300 skills fit in a listChars of %s, and a search finds any", async (given) => {
  const [listChars, count, first] = given;
  const files = Array.from({ length: 300 }, (_, i) => [
    `s${i}/SKILL.md`,
    skill(`s${i}`, "word ".repeat(20) + (i === 299 ? "giraffes" : "")),
  ]);
  const { list, search } = load(Object.fromEntries(files), { listChars });
  expect(list.join("\n").length).toBeLessThanOrEqual(listChars ?? 64_000);
  expect([list.length, list[0]]).toEqual([count, expect.stringMatching(first)]);
  expect(await search({ query: "giraffe" })).toMatch(/^- s299: word.*giraffes$/);
});

test.for([
  [{ builtin: "skills" }, /"plugins.s.root": it is missing/],
  [{ builtin: "skill", root: "." }, /"plugins.s.builtin": expected "files" or .*"skills"/],
])("the config %j is refused with its cause", ([s, message]) => {
  expect(() => checkConfig({ plugins: { s } }, { folder: tmpdir(), env: {} })).toThrow(message);
});
