// Twenty servers, each a folder in servers/. A server's `releases` file lists what has been installed,
// and it takes no traffic while it has a file named `drained`. To make one sick, give it a file `sick`.
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { definePlugin, tool } from "logos-harness";
import { z } from "zod";

const servers = Array.from({ length: 20 }, (_, i) => `web-${String(i + 1).padStart(2, "0")}`);
const Server = z.object({ server: z.string().regex(/^web-(0[1-9]|1\d|20)$/) });
/** The config makes an install slow, so that you have time to pause a release. */
const installMs = Number(process.env.INSTALL_MS ?? 0);

type Saved = { file: string; text: string | null };

const fileOf = (server: string, name: string): string => `servers/${server}/${name}`;

function read(file: string): Saved {
  return { file, text: existsSync(file) ? readFileSync(file, "utf8") : null };
}

function write({ file, text }: Saved): void {
  if (text === null) rmSync(file, { force: true });
  else writeFileSync(file, text);
}

/** Makes a tool reversible: Logos saves the file that it changes, and can put that file back. */
function changing(name: string) {
  return {
    effect: "reversible" as const,
    keys: ({ server }: { server: string }) => [fileOf(server, name)],
    anchor: ({ server }: { server: string }) => read(fileOf(server, name)),
    undo: write,
  };
}

function createServers(): void {
  for (const server of servers) {
    mkdirSync(fileOf(server, ""), { recursive: true });
    const releases = read(fileOf(server, "releases"));
    write({ ...releases, text: releases.text ?? "1.0\n" });
  }
}

export default definePlugin({
  mount: {
    servers: {
      anchor: () => existsSync("servers"),
      run: createServers,
      undo: (existed) => existed || rmSync("servers", { recursive: true, force: true }),
    },
  },
  tools: {
    list_servers: tool({
      description: "List the servers that do not run this version",
      input: z.object({ version: z.string() }),
      effect: "read",
      run: ({ version }) =>
        servers.filter(
          (server) => !read(fileOf(server, "releases")).text?.endsWith(`\n${version}\n`),
        ),
    }),
    set_drained: tool({
      input: Server.extend({ drained: z.boolean() }),
      ...changing("drained"),
      run: ({ server, drained }) =>
        write({ file: fileOf(server, "drained"), text: drained ? "" : null }),
    }),
    install: tool({
      input: Server.extend({ version: z.string() }),
      ...changing("releases"),
      async run({ server, version }) {
        const { file, text } = read(fileOf(server, "releases"));
        write({ file, text: `${text}${version}\n` });
        await sleep(installMs);
      },
    }),
    probe: tool({
      input: Server,
      effect: "read",
      run({ server }) {
        if (existsSync(fileOf(server, "sick"))) throw new Error(`${server} is not healthy`);
      },
    }),
  },
});
