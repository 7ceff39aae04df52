import { messageOf } from "../../protocol/errors.ts";

// Checks for plugin and agent definitions, which in JavaScript have had no type check. They throw
// plain errors, and the caller adds which definition is at fault.

export function assertValid(condition: unknown, message: string): asserts condition {
  if (!condition) throw new Error(message);
}

export async function withErrorPrefix<T>(part: string, check: () => T): Promise<Awaited<T>> {
  try {
    return await check();
  } catch (error) {
    throw new Error(`${part}: ${messageOf(error)}`);
  }
}

export function assertOnlyKeys(object: object, known: string[]): void {
  const unknown = Object.keys(object).find((key) => !known.includes(key));
  assertValid(unknown === undefined, `"${unknown}" is not one of ${known.join(", ")}`);
}

export function assertFunctions<Owner>(owner: Owner, keys: (keyof Owner & string)[]): void {
  for (const key of keys) {
    assertValid(
      owner[key] === undefined || typeof owner[key] === "function",
      `"${key}" must be a function`,
    );
  }
}

export function assertVersion(owner: { version?: number; migrate?: unknown }): void {
  const { version = 1, migrate } = owner;
  assertValid(
    Number.isSafeInteger(version) && version >= 1,
    '"version" must be a whole number from 1',
  );
  assertFunctions(owner, ["migrate"]);
  assertValid(!migrate || version > 1, '"migrate" runs when "version" goes up, so raise that to 2');
}

export function assertWholeNumber(key: string, value: number, least: number, most: number): void {
  assertValid(
    Number.isInteger(value) && value >= least && value <= most,
    `"${key}" must be a whole number from ${least} to ${most}`,
  );
}
