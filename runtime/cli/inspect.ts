import { once } from "node:events";
import { Inspector } from "../inspector/inspector.ts";
import { interruption } from "./interruption.ts";
import { print, printJson, tell } from "./output.ts";
import { type CommonOptions, homeOf, portOf, settingsOf } from "./project.ts";

export async function inspect(options: CommonOptions & { port?: string }): Promise<void> {
  const project = { home: homeOf(options), settings: () => settingsOf(options) };
  const inspector = await Inspector.open(project, portOf(options));
  const interrupted = once(interruption().signal, "abort");
  if (options.json) printJson({ url: inspector.url });
  else print(inspector.url);
  tell(`Open that in a browser to see ${project.home.path}. Stop this with Ctrl-C.`);
  await interrupted;
  await inspector.close();
}
