import { afterAll, expect, onTestFinished, test } from "vitest";
import { simulate } from "../../runtime/testing.ts";
import { callReply, startModelServer, textReply } from "../support/model-server.ts";
import {
  calling,
  callingModel,
  failure,
  makeCalls,
  pluginText,
  project,
  scripted,
} from "../support/project.ts";

const server = await startModelServer();
afterAll(server.close);

const skills = { builtin: "skills", root: "./skills" };
const skill = (name, more = "", body = `The steps of ${name}.`) =>
  `---\nname: ${name}\ndescription: Use for: ${name}\n${more}---\n${body}\n`;
const lastResult = () => server.requests.at(-1).body.messages.at(-1).content;

test("under a tool search, requests have the same list through a kill and a compaction, and bodies only on demand", async () => {
  const many = Array.from({ length: 300 }, (_, i) => [`skills/s${i}/SKILL.md`, skill(`s${i}`)]);
  const model = server.model(undefined, { contextTokens: 12_000, maxOutputTokens: 1000 });
  const app = project(
    { model, toolSearch: true, plugins: { skills } },
    { ...Object.fromEntries(many), "skills/s7/notes.md": "A note." },
  );
  const session = (await app.start()).session("s");
  const read = (args) => callReply("read_skill", JSON.stringify({ name: "s7", ...args }));
  server.replyWith(read({}), read({ path: "notes.md" }), textReply("Done."));
  await session.prompt("Go");
  const [first, second] = server.requests.map(({ body }) => body);
  const tools = first.tools.map((tool) => tool.function);
  expect(tools.map(({ name }) => name).slice(2)).toEqual(["read_skill", "search_skills"]);
  expect(tools[2].description.match(/^- s\d+: Use for: s\d+$/gm)).toHaveLength(300);
  expect(JSON.stringify(first)).not.toContain("The steps");
  expect(second.messages.at(-1).content).toMatch(/The steps of s7.*notes\.md/s);
  expect(JSON.stringify(second)).not.toContain("A note.");
  expect(lastResult()).toBe("A note.");

  await app.kill("skills");
  server.replyBy(({ tools }) => textReply(tools ? "word ".repeat(2000) : "A summary."));
  for (let i = 0; i < 4; i++) await session.prompt("More");
  server.replyBy(({ tools, messages }) => {
    if (!tools) return textReply("A summary.");
    return messages.at(-1).role === "user" ? read({}) : textReply("Done.");
  });
  await session.prompt("Again");
  const last = server.requests.at(-1).body;
  expect(JSON.stringify(last.messages)).toContain("A summary.");
  expect(JSON.stringify(last.messages.slice(0, -1))).not.toContain("The steps");
  expect(last.tools).toEqual(first.tools);
  expect(lastResult()).toContain("The steps of s7.");
  await app.expectVerified();
});

test("a skill waives no approval, a bad one is reported, and pages fit the config's limit", async () => {
  const app = project(
    {
      model: callingModel,
      plugins: { skills, bank: "bank.mjs" },
      limits: { resultChars: 500 },
    },
    {
      "bank.mjs": pluginText("tools: { pay: { approval: true, run: () => 'paid' } }"),
      "skills/pay/SKILL.md": skill("pay", "allowed-tools: pay\n", "A step.\n".repeat(100)),
      "skills/mine/SKILL.md": skill("mine", "disable-model-invocation: true\n"),
      "skills/bad/SKILL.md": "No front matter",
    },
  );
  const logos = await app.start();
  const session = logos.session();
  const read = (name) => ["read_skill", { name }];
  const { results } = await makeCalls(session, read("pay"), read("mine"));
  expect(results[0]).toMatch(/^<skill name="pay">\n(A step\.\n)+\n\[Page 1 of 2\./);
  expect(results[1]).toMatch(/no skill named "mine"/);
  expect(await logos.call("read_skill", { name: "mine" })).toContain("The steps of mine.");
  const refused = await failure(makeCalls(session, read("pay"), ["pay", {}]));
  expect(refused.code).toBe("approval_required");
  const [ps, logs] = await Promise.all([app.logos("ps"), app.logos("logs", "skills")]);
  expect(ps.stderr).toContain('warning: "skills" left out "bad": it must begin with');
  expect(logs.stdout).toContain('left out "bad": it must begin with');
});

test("`up --watch` offers a first skill, and one whose file is written after its folder", async () => {
  const app = project({ model: callingModel, plugins: { skills } }, { "skills/team/b/x.md": "" });
  const up = app.spawn(["up", "--watch"]);
  await up.waitForOutput("stderr", "Ctrl-C");
  const logos = await app.start();
  const listed = () => logos.call("search_skills", {}).catch(({ code }) => code);
  expect(await listed()).toBe("unknown_tool");
  app.write("skills/a/SKILL.md", skill("a"));
  await expect.poll(listed).toBe("- a: Use for: a");
  app.write("skills/team/b/SKILL.md", skill("b"));
  await expect.poll(listed).toBe("- a: Use for: a\n- b: Use for: b");
  const { results } = await makeCalls(logos.session(), ["read_skill", { name: "b" }]);
  expect(results[0]).toContain("The steps of b.");
});

test("a simulation has the project's skills", async () => {
  const model = scripted(calling("read_skill", { name: "a" }), "Done.");
  const app = project({ model, plugins: { skills } }, { "skills/a/SKILL.md": skill("a") });
  const system = await simulate({ config: app.path("logos.json") });
  onTestFinished(() => system.close());
  expect(JSON.stringify(await system.play({ prompt: "Go" }))).toContain("The steps of a.");
});
