import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { parse } from "jsonc-parser";
import { expect, onTestFinished } from "vitest";
import { root } from "./project.ts";

const docs = readdirSync(join(root, "docs"), { recursive: true, encoding: "utf8" })
  .filter((name) => name.endsWith(".md"))
  .map((name) => join("docs", name));
export const pages = ["README.md", "CONTRIBUTING.md", ...docs];

/** Returns a page's fenced blocks. `file` is set if a block's first line is a comment that names a file. */
export function blocksOf(page) {
  const fenced = readFileSync(join(root, page), "utf8").matchAll(/^```(\w*)\n(.*?)^```/gms);
  return [...fenced].map(([, language, text]) => ({
    language,
    text,
    file: /^(?:\/\/|#) ([\w.-]+\.\w+)\n/.exec(text)?.[1],
  }));
}

/** Commands that run until Ctrl-C. */
const runsUntilInterrupted = /^logos (inspect|serve|up --watch|logs .*--follow)/;

/** Follows a page in a project, as its reader would. The test fails if a block goes unused. */
export class GuideReader {
  #app;
  #env;
  #blocks;
  #unused;

  constructor(page, app, { bin, env = {} }) {
    this.#app = app;
    this.#env = { ...process.env, ...env, PATH: `${bin}${delimiter}${process.env.PATH}` };
    this.#blocks = blocksOf(page).filter(({ language }) => !/^(mermaid|console|)$/.test(language));
    this.#unused = new Set(this.#blocks);
    onTestFinished(({ task }) => {
      const unused = [...this.#unused].map(({ text }) => text);
      if (task.result?.state !== "fail") expect(unused, `unused in ${page}`).toEqual([]);
    });
  }

  /** Returns the only block that contains `text`, and marks it as used. */
  block(text) {
    const found = this.#blocks.filter((block) => block.text.includes(text));
    expect(found.length, `blocks with ${text}`).toBe(1);
    this.#unused.delete(found[0]);
    return found[0].text;
  }

  save(...files) {
    for (const file of files) {
      const { text } = this.#blocks.find((block) => block.file === file);
      this.#app.write(file, this.block(text));
    }
  }

  json(text) {
    const errors = [];
    const value = parse(this.block(text), errors);
    expect(errors).toEqual([]);
    return value;
  }

  /** Adds keys to the project's config. */
  configure(keys) {
    const before = existsSync(this.#app.path("logos.json")) && parse(this.#app.read("logos.json"));
    this.#app.write("logos.json", JSON.stringify({ ...before, ...keys }));
  }

  /** Runs a block's commands, and returns what each printed. `after` is called between them. */
  async run(text, { after = () => {}, only = () => true } = {}) {
    const printed = [];
    for (const line of this.block(text).trim().split("\n").filter(only)) {
      printed.push(await this.shell(line, after));
    }
    return printed;
  }

  async shell(line, after = () => {}) {
    const child = spawn("sh", ["-c", `exec ${line}`], { cwd: this.#app.folder, env: this.#env });
    onTestFinished(() => child.kill("SIGKILL"));
    const output = { stdout: "", stderr: "" };
    const working = new Promise((resolve) => {
      for (const pipe of ["stdout", "stderr"]) {
        child[pipe].setEncoding("utf8").on("data", (text) => {
          output[pipe] += text;
          if (output.stdout.includes("\n") || /Ctrl-C|has written nothing/.test(output.stderr))
            resolve();
        });
      }
    });
    const closed = once(child, "close");
    if (runsUntilInterrupted.test(line)) {
      await Promise.race([working, closed]);
      await after(line, output.stdout);
      child.kill("SIGINT");
    }
    const [code] = await closed;
    expect(code, `${line}\n${output.stderr}`).toBe(0);
    const [, promised] = /# → (.*)/.exec(line) ?? [];
    if (promised) expect(output.stdout.trim(), line).toBe(promised);
    if (!runsUntilInterrupted.test(line)) await after(line, output.stdout);
    return output.stdout;
  }
}
