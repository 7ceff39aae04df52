import { hasCode } from "../../protocol/errors.ts";
import { toJson } from "../../protocol/json.ts";
import { sessionAddress, systemCalls } from "../../protocol/names.ts";
import type { Client } from "../client/client.ts";
import type { Settings } from "../config/schema.ts";

/**
 * Gives a running system the settings with another agent, as a deploy would. A harness keeps the chart
 * that it started with, so each session that has one is restarted.
 */
export async function deployAgent(client: Client, settings: Settings): Promise<void> {
  await client.ask(systemCalls.configure, toJson(settings, "The config"));
  for (const { id } of await client.processes()) {
    if (!id.startsWith(sessionAddress(""))) continue;
    await client.ask(systemCalls.restart, { name: id }).catch((error) => {
      // The harness has ended by itself meanwhile.
      if (!hasCode(error, "bad_usage")) throw error;
    });
  }
}
