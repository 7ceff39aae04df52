import { statSync } from "node:fs";
import { resolve } from "node:path";
import { z } from "zod";
import { LogosError } from "../protocol/errors.ts";
import { type JsonObject, toJson } from "../protocol/json.ts";
import { streamName, streamNameRule, systemNodes } from "../protocol/names.ts";
import { maxTimeoutMs } from "../protocol/stop.ts";

const maxPlugins = 256;

const text = z.string().refine((value) => !value.includes("\0"), "it holds a NUL character");
const count = z.int().min(1);
const milliseconds = count.max(maxTimeoutMs);
const variable = z.string().regex(/^[A-Za-z_]\w*$/, "expected the name of an environment variable");
const httpUrl = z
  .url({
    protocol: /^https?$/,
    abort: true,
    error: "expected a URL such as http://127.0.0.1:11434/v1",
  })
  .refine((url) => !/^[^/]*\/\/[^/]*@/.test(url), 'put the secret in "apiKeyEnv", not in the URL');

const live = {
  model: text.min(1),
  maxOutputTokens: count.optional(),
  temperature: z.number().min(0).optional(),
  options: z
    .record(z.string(), z.unknown())
    .transform((value) => value as JsonObject)
    .optional(),
  maxRetries: z.int().min(0).max(100).default(5),
  idleTimeoutMs: milliseconds.default(120_000),
};

const scriptedCall = z.strictObject({ name: z.string(), args: z.looseObject({}).optional() });
const scriptedReply = z.union([
  z.string(),
  z.strictObject({ text: z.string().optional(), calls: z.array(scriptedCall).optional() }),
]);

const pluginName = z
  .string()
  .regex(streamName, `it cannot name a plugin: ${streamNameRule}`)
  .refine((name) => !Object.hasOwn(systemNodes, name), "Logos itself has a node of this name");

/** Paths are resolved against `folder`, and must lead to files. */
function schemaFor(folder: string) {
  const file = text.min(1).transform((path, ctx) => {
    const found = resolve(folder, path);
    if (!isFile(found)) ctx.addIssue(`there is no file ${found}`);
    else if (/\.(py|go)$/.test(found))
      ctx.addIssue('a Python or Go plugin is mounted by "command"');
    return found;
  });
  const model = z.discriminatedUnion("provider", [
    z.strictObject({
      provider: z.literal("openai-compatible"),
      baseUrl: httpUrl,
      apiKeyEnv: variable.optional(),
      ...live,
    }),
    z.strictObject({
      provider: z.literal("anthropic"),
      baseUrl: httpUrl.default("https://api.anthropic.com/v1"),
      apiKeyEnv: variable.default("ANTHROPIC_API_KEY"),
      ...live,
    }),
    z.strictObject({
      provider: z.literal("scripted"),
      script: z.union([file, z.array(scriptedReply)]),
    }),
  ]);
  const env = z.record(variable, text).default({});
  const plugin = z.union([
    file.transform((path) => ({ path, env: {} as Record<string, string> })),
    z.strictObject({ path: file, env }),
    z.strictObject({ command: text.min(1), args: z.array(text).default([]), env }),
  ]);
  return z.strictObject({
    $schema: z.string().optional(),
    model: model.optional(),
    system: z.string().default(""),
    plugins: z
      .record(pluginName, plugin)
      .refine((all) => Object.keys(all).length <= maxPlugins, `there are over ${maxPlugins}`)
      .default({}),
    durability: z.enum(["synced", "process"]).default("synced"),
    limits: z
      .strictObject({
        rounds: count.default(100),
        callTimeoutMs: milliseconds.default(120_000),
        resultChars: z.int().min(100).default(16_000),
        resumes: z.int().min(0).default(10),
      })
      .prefault({}),
  });
}

/** What `logos.json` holds. Each key is described in docs/reference.md. */
export type Config = z.input<ReturnType<typeof schemaFor>>;

/** A config that has been checked, with its defaults filled in and its paths made absolute. */
export type Settings = z.output<ReturnType<typeof schemaFor>> & { folder: string };

type Path = PropertyKey[];
type Problem = { path: Path; message: string };

const maxProblemsShown = 10;

/** `locate` says where in the source a key is, for errors. */
export function checkConfig(
  config: unknown,
  folder: string,
  locate: (path: Path) => string = () => "The config",
): Settings {
  let value: unknown;
  try {
    value = toJson(config, locate([]));
  } catch (error) {
    throw new LogosError("bad_config", (error as Error).message);
  }
  const parsed = schemaFor(folder).safeParse(value, {
    error: ({ code, input }) =>
      input === undefined && code.startsWith("invalid") ? "it is missing" : undefined,
  });
  if (parsed.success) return { ...parsed.data, folder };
  const lines = parsed.error.issues
    .flatMap((issue) => problemsOf(issue, []))
    .slice(0, maxProblemsShown)
    .map(({ path, message }) => {
      const key = path.length > 0 ? `"${path.join(".").slice(0, 200)}": ` : "";
      return `${locate(path)}: ${key}${message.replace(/^Invalid (input|option): /, "")}.`;
    });
  throw new LogosError("bad_config", lines.join("\n"));
}

/** Zod's own summary of a union or a key is "Invalid input". The cause is further in. */
function problemsOf(issue: z.core.$ZodIssue, base: Path): Problem[] {
  const path = [...base, ...issue.path];
  if (issue.code === "unrecognized_keys") {
    const hint = (key: string): string =>
      key === "apiKey" ? '. Put the key in a variable, and name that in "apiKeyEnv"' : "";
    return issue.keys.map((key) => ({
      path: [...path, key],
      message: `there is no such key${hint(key)}`,
    }));
  }
  if (issue.code === "invalid_key") return issue.issues.flatMap((each) => problemsOf(each, path));
  if (issue.code !== "invalid_union" || issue.errors.length === 0) {
    return [{ path, message: issue.message.replace("Invalid discriminator value. E", "e") }];
  }
  const expected = issue.errors.map(([first]) =>
    first?.code === "invalid_type" && first.path.length === 0 ? first.expected : undefined,
  );
  // Of the forms that have the right type, the one with the fewest faults is the one that was meant.
  const [meant] = issue.errors
    .filter((_, i) => expected[i] === undefined)
    .sort((a, b) => a.length - b.length);
  if (meant) return meant.flatMap((each) => problemsOf(each, path));
  return [{ path, message: `expected ${[...new Set(expected)].join(" or ")}` }];
}

function isFile(path: string): boolean {
  try {
    return statSync(path).isFile();
  } catch {
    return false;
  }
}
