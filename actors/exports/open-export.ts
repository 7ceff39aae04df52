import { hasCode, messageOf } from "../../protocol/errors.ts";
import type { Exporter } from "./exporter.ts";
import type { ExportDeps, Feed, FeedName } from "./feed.ts";
import type { ExportCheckpoint } from "./positions.ts";

/** The exporter, or else the `refusal` that says why one that was asked for could not be made. */
export type Export = { exporter?: Exporter<unknown>; refusal?: string };

/**
 * `makeFeed` is absent if the feed is off. That clears the checkpoint, so that what happens meanwhile is never
 * sent. If it throws, the checkpoint stays, and the items wait for an observer whose settings can be used.
 */
export async function openExport<Item>(
  name: FeedName,
  deps: ExportDeps,
  makeFeed: ((since: number) => Promise<Feed<Item>>) | undefined,
): Promise<Export> {
  const { writer, missed } = deps;
  const last = (await writer.attachment(name)) as ExportCheckpoint | undefined;
  const saveCheckpoint = async (next: ExportCheckpoint | undefined): Promise<void> => {
    try {
      await writer.append([], next ? { attach: [[name, next]] } : { release: [name] });
    } catch (error) {
      if (!hasCode(error, "storage_failed")) throw error;
    }
  };
  if (!makeFeed) {
    if (last) await saveCheckpoint(undefined);
    return {};
  }
  const { since, sweepFrom, trouble }: ExportCheckpoint = last ?? { since: Date.now() };
  // If this process is killed, the next cannot know which sessions it had yet to read.
  await saveCheckpoint({ since, sweepFrom: "" });
  let feed: Feed<Item>;
  try {
    feed = await makeFeed(since);
  } catch (error) {
    const refusal = `sends no ${name}: ${messageOf(error)} Correct that, and run \`logos restart observer\`.`;
    console.error(`The observer ${refusal}`);
    return { refusal };
  }
  const { Exporter } = await import("./exporter.ts");
  const start = { since, trouble, sweepFrom: last && missed ? "" : sweepFrom };
  return {
    exporter: new Exporter({ ...deps, name, feed, saveCheckpoint }, start) as Exporter<unknown>,
  };
}
