import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { memoryMb } from "../suite/processes.ts";
import { assertValid, type Figures, medianOf } from "../suite/timing.ts";
import { echo } from "./calls.ts";
import { cli, plugin, settle, withSystem } from "./system.ts";

/**
 * Measures a cold `logos run`, with one plugin and a provider of the AI SDK that points at a server
 * on loopback.
 */
export async function coldRun(folder: string): Promise<Figures> {
  const server = createServer((_, response) => response.writeHead(400).end());
  await once(server.listen(0, "127.0.0.1"), "listening");
  const baseUrl = `http://127.0.0.1:${(server.address() as AddressInfo).port}/v1`;
  const model = { provider: "openai-compatible", baseUrl, model: "any" };
  writeFileSync(join(folder, "logos.json"), JSON.stringify({ model, plugins: { plugin } }));
  let ended: Promise<unknown> | undefined;
  const runMs = await medianOf(3, async () => {
    await ended;
    return () => {
      ended = once(
        spawn(process.execPath, [cli, "run", "Go"], { cwd: folder, stdio: "ignore" }),
        "exit",
      );
      return Promise.race([
        once(server, "request"),
        ended.then(() => assertValid(false, "no request came")),
      ]);
    };
  });
  await ended;
  return { runMs };
}

export async function memory(folder: string): Promise<Figures> {
  const idleMb = (): Promise<number> =>
    withSystem(folder, {}, async (logos) => {
      await echo(logos);
      return memoryMb(await logos.call<number>("pid"));
    });
  const bare = spawn(process.execPath, ["-e", "setInterval(() => {}, 1000)"]);
  await settle();
  const nodeMb = memoryMb(bare.pid ?? 0);
  bare.kill();
  return { nodeMb, compiledMb: await idleMb(), pluginMb: await idleMb() };
}
