// The entry point of the process in which `logos check` runs a plugin. Each message from
// `PluginUnderTest` names a method of `PluginDriver`, and is answered with its outcome.
import { isAbsolute } from "node:path";
import { toFailure } from "../../protocol/errors.ts";
import { signal } from "../../supervision/os/process-id.ts";
import { type DriverArgs, PluginDriver } from "../check/driver.ts";
import { loadModule } from "./load-module.ts";

const driverArgs: DriverArgs = JSON.parse(process.argv[2] ?? "");
const { plugin, home } = driverArgs;
const driver = new PluginDriver(driverArgs, async () =>
  isAbsolute(plugin)
    ? loadModule(plugin, home, { afresh: true })
    : (await import("../check/built-in.ts")).builtIn(plugin, home),
);

process.on("message", ([method, ...args]: [keyof PluginDriver, ...unknown[]]) => {
  (driver[method] as (...given: unknown[]) => Promise<unknown>)(...args).then(
    (result = null) => process.send?.({ result }),
    (error) => process.send?.({ error: toFailure(error) }),
  );
});
// A real plugin's process survives an unhandled rejection too.
process.on("unhandledRejection", () => {});
process.on("disconnect", () => signal(-process.pid, "SIGKILL"));
