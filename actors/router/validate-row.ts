import { messageOf } from "../../protocol/errors.ts";
import { toJson } from "../../protocol/json.ts";
import type { Capability, NodeRow } from "../../protocol/messages.ts";
import { machineRowId, toolNamePattern } from "../../protocol/names.ts";
import { badFieldOfRow } from "../../protocol/wire/validate.ts";

/**
 * Returns why a row is invalid, if it is. The router checks this because every node and every model
 * is shown the row.
 */
export function findRowError(row: NodeRow): string | undefined {
  const field = badFieldOfRow(row);
  if (field) return `"${field}" is missing or wrong in this row.`;
  if (row.id.startsWith(machineRowId(""))) return "That id is a machine's.";
  if (row.role === "observer" && row.provides.length > 0) return "An observer provides nothing.";
  const names = new Set<string>();
  for (const capability of row.provides) {
    const problem = names.has(capability.name)
      ? "it is offered twice."
      : findCapabilityError(capability, row);
    if (problem) return `${JSON.stringify(capability.name)}: ${problem}`;
    names.add(capability.name);
  }
  return undefined;
}

function findCapabilityError(
  { name, effect, input }: Capability,
  { stream }: NodeRow,
): string | undefined {
  if (!toolNamePattern.test(name) && !/^(logos|session):/.test(name)) {
    return "a name is 1 to 64 letters, digits, dashes and underscores.";
  }
  if ((effect === "state" || effect === "reversible") && !stream) {
    return `the effect "${effect}" needs a node with a stream.`;
  }
  if (input && input.type !== "object") return 'its input must have "type": "object".';
  try {
    toJson(input, "its input");
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}
