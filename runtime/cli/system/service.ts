// `logos service` prints a systemd unit that keeps this project running. The unit names only paths, so
// secrets stay in the project's `.env`.
import { realpathSync } from "node:fs";
import { userInfo } from "node:os";
import { basename, dirname, resolve } from "node:path";
import { LogosError } from "../../../protocol/errors.ts";
import { otherOwnerOf } from "../../../store/home/owner.ts";
import { attempt } from "../../../supervision/os/attempt.ts";
import { systemStopMs } from "../../../supervision/os/process-group.ts";
import { readConfig, readServingDrainMs } from "../../config/file.ts";
import { defaultDrainMs } from "../../config/server.ts";
import { print } from "../output.ts";
import { type CommonOptions, homeOf } from "../project.ts";

export interface Unit {
  folder: string;
  /** The program and its arguments. */
  command: string[];
  path: string;
  stopMs: number;
  /** The account of a system unit. A user's unit has none. */
  account: string | undefined;
}

/** Time for what surrounds the drain, such as leaving the system and flushing responses. */
const stopMarginMs = 15_000;
const systemPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

export function service(options: CommonOptions & { user?: boolean; command?: string }): void {
  const config = resolve(options.config);
  const { folder } = readConfig(config);
  const drainMs = readServingDrainMs(config);
  const { command = drainMs === undefined ? "up" : "serve" } = options;
  if (command !== "up" && command !== "serve")
    throw new LogosError(
      "bad_usage",
      `--command takes up or serve, not ${JSON.stringify(command)}.`,
    );
  const home = homeOf(options).path;
  const logos = realpathSync(process.argv[1] ?? "");
  // Under sudo, the service must still run as the owner of the home.
  const account = String(
    otherOwnerOf(home) ?? attempt(() => userInfo().username) ?? process.getuid?.(),
  );
  print(
    unitText({
      folder,
      command: [process.execPath, logos, command, "--config", config, "--home", home, "--down"],
      path: `${dirname(process.execPath)}:${systemPath}`,
      stopMs: (command === "serve" ? (drainMs ?? defaultDrainMs) : 0) + systemStopMs + stopMarginMs,
      account: options.user ? undefined : account,
    }),
  );
}

export function unitText({ folder, command, path, stopMs, account }: Unit): string {
  const [program = "", ...args] = command;
  const unusable =
    [folder, ...command].find((text) => /[\p{Cc}\p{Bidi_Control}]/u.test(text)) ??
    // These two settings have no way to escape such characters.
    [folder].find((text) => /[\s\\]$/.test(text)) ??
    [program].find((text) => /["'\\]/.test(text));
  if (unusable !== undefined) {
    const message = `A systemd unit cannot name ${JSON.stringify(unusable)}. Give it a plainer name.`;
    throw new LogosError("bad_usage", message);
  }
  // Only the arguments of a command have their variables filled in.
  const words = [program, ...args.map((arg) => arg.replaceAll("$", () => "$$"))];
  return [
    "[Unit]",
    `Description=Logos (${literal(basename(folder))})`,
    ...(account ? ["Wants=network-online.target", "After=network-online.target"] : []),
    "StartLimitIntervalSec=0",
    "",
    "[Service]",
    ...(account ? [`User=${literal(account)}`] : []),
    `WorkingDirectory=${literal(folder)}`,
    `Environment=${quoted(`PATH=${path}`)}`,
    `ExecStart=${words.map(quoted).join(" ")}`,
    "Restart=always",
    "RestartSec=2",
    "# Only the main process gets SIGTERM. It stops the others in order, so that calls can finish.",
    "KillMode=mixed",
    `TimeoutStopSec=${Math.ceil(stopMs / 1000)}`,
    "# Logos replaces a process that is killed for its memory, so the rest need not stop.",
    "OOMPolicy=continue",
    "",
    "[Install]",
    `WantedBy=${account ? "multi-user" : "default"}.target`,
  ].join("\n");
}

/** systemd reads `%` as the start of a specifier. */
function literal(text: string): string {
  return text.replaceAll("%", "%%");
}

function quoted(word: string): string {
  return /^[\w./:=@-]+$/.test(word) ? word : `"${literal(word).replace(/["\\]/g, "\\$&")}"`;
}
