// Reads the tools' names, arguments and results from the types of plugins, for typed steps and calls.
import type { Json } from "../../protocol/json.ts";
import type { Plugin } from "./definition.ts";

// biome-ignore lint/suspicious/noExplicitAny: with no plugin's type there is nothing to go by.
export type Untyped = any;
export type AnyPlugin = Pick<Plugin<Untyped, Untyped>, "tools">;

export type NamesOf<P extends AnyPlugin> = P extends unknown ? keyof P["tools"] & string : never;

export type ToolOf<P extends AnyPlugin, Name> = P extends unknown
  ? Name extends keyof P["tools"]
    ? P["tools"][Name]
    : never
  : never;

/** The type that a value has once it has been stored: a `Date` is a string, and `undefined` is null. */
export type AsJson<Value> = unknown extends Value
  ? Value
  : Value extends Json
    ? Value
    : Value extends { toJSON(): infer Stored }
      ? Stored
      : Value extends readonly unknown[]
        ? { [Index in keyof Value]: AsJson<Value[Index]> }
        : Value extends object
          ? {
              [Key in keyof Value]:
                | AsJson<Exclude<Value[Key], undefined>>
                | Extract<Value[Key], undefined>;
            }
          : null;
