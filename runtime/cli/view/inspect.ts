import { once } from "node:events";
import { existsSync } from "node:fs";
import { Inspector } from "../../inspector/inspector.ts";
import { portOf } from "../flags.ts";
import { interruption } from "../interruption.ts";
import { print, printErr, printJson } from "../output.ts";
import {
  type CommonOptions,
  describeStorage,
  homeOf,
  settingsOf,
  transcriptOf,
} from "../project.ts";

export async function inspect(options: CommonOptions & { port?: string }): Promise<void> {
  const transcript = await transcriptOf(options);
  const project = {
    home: homeOf(options),
    transcript,
    hasConfig: () => existsSync(options.config),
    settings: () => settingsOf(options),
  };
  const inspector = await Inspector.open(project, portOf(options));
  const interrupted = once(interruption().signal, "abort");
  if (options.json) printJson({ url: inspector.url });
  else print(inspector.url);
  printErr(
    `Open that in a browser to see ${await describeStorage(options)}. Stop this with Ctrl-C.`,
  );
  await interrupted;
  await inspector.close();
}
