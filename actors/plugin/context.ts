import type { Report, Request } from "../../protocol/bus.ts";
import { nestedCallId, originOf } from "../../protocol/call-id.ts";
import { type Caller, type Destination, unwrap } from "../../protocol/caller.ts";
import { LogosError } from "../../protocol/errors.ts";
import { type Json, toJson } from "../../protocol/json.ts";
import type { Patch } from "../../store/patch.ts";
import type { StateChange } from "../../store/plugin-entries.ts";
import type { Moment, Point, Reach } from "../points.ts";
import type { CompiledPlugin } from "./compile.ts";
import type { MountContext, ToolContext } from "./definition.ts";
import type { Journal } from "./journal.ts";
import type { KeyLocks } from "./key-locks.ts";
import { ChartState, type StateView, stateRule } from "./state.ts";

/** What the parts of one plugin's process share. */
export interface Host {
  plugin: CompiledPlugin;
  journal: Journal;
  caller: Caller;
  locks: KeyLocks;
  reach?: Reach;
}

/** A call as it reached the plugin. */
export interface Asked {
  request: Request;
  signal: AbortSignal;
  report: Report;
}

const maxNesting = 8;

export function momentOf(point: Point, { id, name, session }: Request): Moment {
  return { point, call: id, tool: name, session };
}

export function scopeOf({ plugin }: Host, { session }: Request): string {
  return (plugin.perSession && session) || "";
}

export function stateOf({ plugin, journal }: Host, scope: string): Json {
  const { states } = journal.fold;
  return states.has(scope) ? (states.get(scope) ?? null) : plugin.initialState;
}

export function changeOf({ plugin, journal }: Host, scope: string, patch: Patch[]): StateChange {
  if (journal.fold.states.has(scope)) return { scope, patch };
  // The first value goes in too, so that the patches still apply after the author edits it.
  return { scope, patch: [{ op: "replace", path: [], value: plugin.initialState }, ...patch] };
}

export function toolContext(host: Host, asked: Asked, draft?: StateView): ToolContext {
  const { request, signal, report } = asked;
  const { chart } = host.plugin;
  const view = (): StateView => {
    const stored = stateOf(host, scopeOf(host, request));
    return draft ?? (chart ? new ChartState(chart, stored, false) : { value: stored });
  };
  return {
    ...callingContext(host, request, signal),
    key: request.id,
    session: request.session,
    signal,
    progress: (data) => report(toJson(data, "Progress")),
    get state() {
      return view().value;
    },
    get machine() {
      const { machine } = view();
      if (!machine) throw new Error('ctx.machine is for a plugin that has a "machine"');
      return machine;
    },
    set state(next) {
      if (!draft) throw new Error(stateRule);
      draft.value = next as Json;
    },
  };
}

/** Calls under `parent`, with ids that a rerun of it derives again. */
export function callingContext(
  { caller, journal, reach }: Pick<Host, "caller" | "journal" | "reach">,
  { id: parent, session, approved }: Pick<Request, "id" | "session" | "approved">,
  signal?: AbortSignal,
): Pick<MountContext, "call" | "has"> {
  const callsMade = new Map<string, number>();
  return {
    has: (name) => caller.catalog.needs.met(name),
    async call<Result>(name: string, given: object = {}): Promise<Result> {
      if (originOf(parent).depth >= maxNesting) {
        throw new LogosError("too_large", `Tools may call tools only ${maxNesting} deep.`);
      }
      const nth = (callsMade.get(name) ?? 0) + 1;
      callsMade.set(name, nth);
      const id = nestedCallId(parent, name, nth);
      const args = toJson(given, `The input of ${name}`);
      const { sent } = journal.fold.held(id);
      const route = sent?.route ?? caller.catalog.tool(name);
      if (reach && route.effect === "outward" && route.approval && !approved)
        await reach({ withheld: name });
      const record = (destination: Destination): Promise<void> =>
        journal.record({ type: "sent", call: id, tool: name, ...destination });
      // Or a rerun could find a standby bound to the name, and repeat the effect there.
      if (!sent && route.effect !== "read") await record({ route });
      const request = { id, name, args, session, approved, timeoutMs: route.timeoutMs };
      const options = { route, signal, resent: sent !== undefined, pin: { sent, record } };
      return unwrap(await caller.call(request, options)) as Result;
    },
  };
}
