import { existsSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { program } from "../../runtime/cli/commands.ts";
import { checkServerConfig } from "../../runtime/config/schema.ts";
import { App } from "../../runtime/server/app.ts";
import { pages } from "../support/manual.ts";
import { root } from "../support/project.ts";

const read = (page) => readFileSync(join(root, page), "utf8");
const prose = (page) => read(page).replace(/^```.*?^```/gms, "");

const anchorsOf = (page) =>
  [...prose(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  );

test("every link between the pages leads to a file, and to a heading in it", () => {
  const links = pages.flatMap((page) =>
    [...prose(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].map(
      ([, path, anchor]) => ({ page, to: path ? join(dirname(page), path) : page, anchor }),
    ),
  );
  expect(links.length).toBeGreaterThan(100);
  const leads = ({ to, anchor }) =>
    existsSync(join(root, to)) && (!anchor || anchorsOf(to).includes(anchor));
  expect(links.filter((link) => !leads(link))).toEqual([]);
  const index = "docs/README.md";
  const listed = links.filter(({ page }) => page === index).map(({ to }) => to);
  const docs = pages.filter((page) => page.startsWith("docs/") && page !== index);
  expect(docs.filter((page) => !listed.includes(page))).toEqual([]);
});

test("the reference has every command and flag", () => {
  const rows = read("docs/reference/commands.md").split("\n");
  const missing = program.commands.flatMap((command) => {
    const usage = new RegExp(`^\\| [^|]*\`${command.name()}[ \`]`);
    const row = rows.find((each) => usage.test(each));
    const flags = command.options.map(({ long }) => long).filter((flag) => flag !== "--json");
    return row ? flags.filter((flag) => !row.includes(flag)) : command.name();
  });
  expect(missing).toEqual([]);
});

test("the reference has every key of the config", () => {
  const keysIn = (schema) =>
    typeof schema === "object" && schema !== null
      ? [...Object.keys(schema.properties ?? {}), ...Object.values(schema).flatMap(keysIn)]
      : [];
  const guides = [
    "models",
    "costs",
    "mcp",
    "supervision",
    "cluster",
    "plugins",
    "serving",
    "schedules",
    "webhooks",
    "notifications",
  ];
  const settings = ["reference/config", ...guides.map((name) => `guides/${name}`)];
  const text = settings.map((name) => read(`docs/${name}.md`)).join("\n");
  const { mcpServers: _, ...ours } = JSON.parse(read("logos.schema.json")).properties;
  const keys = new Set(keysIn({ properties: ours }));
  expect(keys.size).toBeGreaterThan(50);
  const named = (key) => new RegExp(`[\`". ]${key.replace("$", "\\$")}[\`",: ]`).test(text);
  expect([...keys].filter((key) => !named(key))).toEqual([]);
});

test("the reference has every route", () => {
  const { routes } = new App(
    undefined,
    checkServerConfig({}, { folder: "" }, () => ""),
  );
  const page = readFileSync(join(root, "docs/reference/http.md"), "utf8");
  const named = routes.map(
    ({ method, path, isOpaque }) => `\`${isOpaque ? "" : `${method} `}${path}\``,
  );
  expect(named.filter((route) => !page.includes(route))).toEqual([]);
});
