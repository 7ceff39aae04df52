// The entry point of the process in which `logos check` runs a plugin.
import { isAbsolute } from "node:path";
import { toFailure } from "../../protocol/errors.ts";
import { signal } from "../../supervision/os/process-id.ts";
import { type DriverArgs, PluginDriver } from "../check/driver.ts";
import { loadModule } from "./load-module.ts";

const site: DriverArgs = JSON.parse(process.argv[2] ?? "");
const { plugin, home } = site;
const rig = new PluginDriver(site, async () =>
  isAbsolute(plugin)
    ? loadModule(plugin, home, { afresh: true })
    : (await import("../check/built-in.ts")).builtIn(plugin, home),
);

process.on("message", ([method, ...args]: [keyof PluginDriver, ...unknown[]]) => {
  (rig[method] as (...given: unknown[]) => Promise<unknown>)(...args).then(
    (result = null) => process.send?.({ result }),
    (error) => process.send?.({ error: toFailure(error) }),
  );
});
// As in a plugin's own process.
process.on("unhandledRejection", () => {});
process.on("disconnect", () => signal(-process.pid, "SIGKILL"));
