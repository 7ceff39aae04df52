import { once } from "node:events";
import { openLocalInspector } from "../../inspector/local.ts";
import { portOf } from "../flags.ts";
import { interruption } from "../interruption.ts";
import { print, printErr, printJson } from "../output.ts";
import { type CommonOptions, describeStorage, projectOf } from "../project.ts";

export async function inspect(options: CommonOptions & { port?: string }): Promise<void> {
  const inspector = await openLocalInspector(await projectOf(options), portOf(options));
  const interrupted = once(interruption().signal, "abort");
  if (options.json) printJson({ url: inspector.url });
  else print(inspector.url);
  printErr(
    `Open that in a browser to see ${await describeStorage(options)}. Stop this with Ctrl-C.`,
  );
  await interrupted;
  await inspector.close();
}
