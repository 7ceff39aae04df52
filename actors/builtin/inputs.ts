// Helpers for the built-in plugins' inputs. They build JSON Schema, because loading zod would add a
// third to the time that these plugins take to start.

export function fields(
  required: Record<string, object>,
  optional: Record<string, object> = {},
): object {
  return {
    type: "object",
    properties: { ...required, ...optional },
    required: Object.keys(required),
    additionalProperties: false,
  };
}

export function text(description: string): object {
  return { type: "string", minLength: 1, description };
}

export function flag(description: string): object {
  return { type: "boolean", description };
}

export const encoding = { type: "string", enum: ["utf8", "base64"], description: "Default utf8" };
