// `logos login` and `logos logout`. Neither needs a running system, or starts one. A running bridge
// reads its sign-in for each request, so only a server that has failed has to be started.
import { hasCode, LogosError, messageOf } from "../../../protocol/errors.ts";
import { checkPluginName, systemCalls } from "../../../protocol/names.ts";
import { assertOwner } from "../../../store/home/owner.ts";
import { removeSignIns } from "../../../store/home/sign-ins.ts";
import type { AssemblyArgs } from "../../../supervision/control-service.ts";
import { serverName } from "../../config/mcp/mcp-servers.ts";
import { signInFolderOf } from "../../specs/sign-in.ts";
import { numberOf } from "../flags.ts";
import { print, printErr } from "../output.ts";
import { type CommonOptions, homeOf, warnIfElsewhere } from "../project.ts";
import { pluginOf } from "../system/assembly.ts";
import { askRunning } from "../system/processes.ts";
import { openInBrowser } from "./browser.ts";
import { findServer } from "./find-server.ts";
import { RedirectListener } from "./redirect.ts";

const defaultTimeoutSeconds = 300;
const maxTimeoutSeconds = 86_400;

export async function login(
  given: string,
  json: string | undefined,
  options: CommonOptions & { browser: boolean; timeout?: string },
): Promise<void> {
  const name = pluginNameOf(given);
  const timeoutSeconds = numberOf(options.timeout) ?? defaultTimeoutSeconds;
  if (!(timeoutSeconds > 0 && timeoutSeconds <= maxTimeoutSeconds))
    throw new LogosError("bad_usage", `--timeout takes seconds, up to ${maxTimeoutSeconds}.`);
  const plugin = pluginOf(json);
  const { address, signIn, proxies, wasUnmounted } = await findServer(name, plugin, options);
  homeOf(options).create();
  const { authorize } = await import("../../../actors/mcp/oauth/authorize.ts");
  const listener = await RedirectListener.open(signIn.redirectUrl);
  const askUser = (page: URL): Promise<URLSearchParams> => {
    printErr(`Open this address in a browser to sign in to "${name}":`);
    print(page.href);
    printErr(
      "If the browser is on another machine, it ends at a page that cannot load. " +
        "Paste that page's address here.",
    );
    if (options.browser) openInBrowser(page);
    return listener.receive(timeoutSeconds);
  };
  await authorize(address, signIn, { env: proxies, redirectUrl: listener.url, askUser }).finally(
    () => listener.close(),
  );
  printErr(`Signed in to "${name}".`);
  if (plugin !== undefined || !wasUnmounted) await startIfFailed({ name, plugin }, options);
}

export async function logout(given: string, options: CommonOptions): Promise<void> {
  const name = pluginNameOf(given);
  warnIfElsewhere(options);
  const home = homeOf(options).path;
  assertOwner(home);
  if (!(await removeSignIns(signInFolderOf(home, name))))
    throw new LogosError("bad_usage", `There is no sign-in to "${name}" in ${home}.`);
  printErr(`Signed out of "${name}".`);
}

/** A server may be named as in the config, as "My Tools" is, or as a plugin, "My-Tools". */
function pluginNameOf(given: string): string {
  try {
    return checkPluginName(given);
  } catch {
    return serverName(given);
  }
}

/** Starts a server that a running system has given up on, or could not mount. */
async function startIfFailed(args: AssemblyArgs, options: CommonOptions): Promise<void> {
  const { name } = args;
  if (!homeOf(options).liveRecord()) return;
  await askRunning(options, async (client) => {
    const row = (await client.processes()).find(({ id }) => id === name);
    if (row && row.state !== "failed") return;
    await client.assemble(row ? systemCalls.restart : systemCalls.mount, args);
    printErr(`Started "${name}".`);
  }).catch((error) => {
    if (!hasCode(error, "not_running"))
      printErr(`warning: The running system could not start it. ${messageOf(error)}`);
  });
}
