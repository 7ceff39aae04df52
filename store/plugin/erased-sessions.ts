// Says whose data an erasure takes from a plugin's stream. `Journal.erase` makes an `ErasedSessions`
// for each attempt, and `planErasure` asks it about every entry. An erased owner is listed among the
// sessions, under the owner's scope, so that the owner's state goes just as a session's does.
import { originOf } from "../../protocol/call-id.ts";
import { nameTestOf, type RemovedSession } from "../system/removals.ts";
import { changesOf, type PluginEntry, type RetainedCall } from "./entries.ts";
import { type FieldTest, sourceOfField, withoutFields } from "./session-fields.ts";

export class ErasedSessions {
  readonly names: Set<string>;
  readonly ids: Set<string>;
  /** The names that a later session has taken. What the plugin has for that session stays. */
  readonly reused: Set<string>;
  /** The scopes of the sessions' owners, other than owners who are erased too. */
  readonly remainingOwners: Set<string>;
  readonly stored: Set<string>;
  /** The scope of each erased owner. */
  readonly #ownerScopes = new Map<string, string>();
  readonly #hasErasedFields: (session: string) => boolean;

  /** `stored` has every name that is in use now. With `keepsFields`, their session fields stay. */
  constructor(sessions: RemovedSession[], stored: string[], keepsFields = false) {
    this.names = new Set(sessions.map(({ name }) => name));
    this.ids = new Set(sessions.flatMap(({ ids }) => ids));
    this.stored = new Set(stored);
    this.reused = new Set(stored.filter((name) => this.names.has(name)));
    for (const { name, owner } of sessions) if (owner) this.#ownerScopes.set(owner, name);
    // An erased owner's fields go with that owner's state. Any others under the same session's name
    // are those of another owner, who had a session with that id.
    const alone = sessions.filter(({ ownerScope = "" }) => !this.names.has(ownerScope));
    this.remainingOwners = new Set(alone.flatMap(({ ownerScope }) => ownerScope ?? []));
    this.#hasErasedFields = nameTestOf(keepsFields ? [] : alone);
  }

  /** Whether the name is one of theirs, and no session has it now. */
  isUnused(name: string): boolean {
    return this.names.has(name) && !this.reused.has(name);
  }

  /** Returns the scope of the owner for whom an entry's call was made, if that owner is erased. */
  erasedOwnerOf(entry: object): string | undefined {
    return this.#ownerScopes.get((entry as { owner?: string }).owner ?? "");
  }

  /** Whether a call named a session or an owner of theirs, and that name is not in use again. */
  madeCall(call: RetainedCall): boolean {
    return this.isUnused(call.session ?? "") || this.isUnused(this.erasedOwnerOf(call) ?? "");
  }

  readonly isErasedField: FieldTest = (field) => {
    const { session, call = "" } = sourceOfField(field) ?? {};
    if (session === undefined || !this.#hasErasedFields(session)) return false;
    return !this.stored.has(session) || this.ids.has(originOf(call).caller);
  };

  /** Whether the entry has anything of theirs, leaving aside the copies in its `kept`. */
  areMentionedIn(entry: PluginEntry): boolean {
    return this.#refersTo(entry, (name) => this.names.has(name));
  }

  /** Whether an entry that was just appended is theirs, and so outdates a plan. */
  wrote(entry: PluginEntry): boolean {
    return entry.type !== "forgotten" && this.#refersTo(entry, (name) => this.isUnused(name));
  }

  #refersTo(entry: PluginEntry, isTheirs: (name: string) => boolean): boolean {
    const { names, ids } = referencesOf(entry);
    const held = entry.type === "snapshot" ? (entry.held ?? []).map(([, call]) => call) : [];
    const owners = [entry, ...held].flatMap((call) => this.erasedOwnerOf(call) ?? []);
    return (
      [...names, ...owners].some(isTheirs) ||
      ids.some((id) => this.ids.has(id)) ||
      withoutFields(entry, this.isErasedField) !== entry
    );
  }
}

/** Lists the sessions' names and the callers' ids that an entry has, apart from those in `kept`. */
function referencesOf(entry: PluginEntry): { names: string[]; ids: string[] } {
  if (entry.type === "forgotten") return { names: entry.sessions, ids: entry.callers };
  if (entry.type === "released") return { names: [], ids: [entry.caller] };
  const names = changesOf(entry).map(({ scope }) => scope);
  const ids = "call" in entry ? [originOf(entry.call).caller] : [];
  if ("session" in entry && entry.session !== undefined) names.push(entry.session);
  if (entry.type !== "snapshot") return { names, ids };
  for (const [call, { session }] of entry.held ?? []) {
    ids.push(originOf(call).caller);
    if (session !== undefined) names.push(session);
  }
  for (const [id] of entry.watermarks ?? []) ids.push(id);
  for (const { session } of entry.expired ?? []) names.push(session);
  return { names, ids };
}
