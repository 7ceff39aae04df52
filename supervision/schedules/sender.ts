// Sends a firing's prompt to its session, for `Scheduler`. It goes as any client's would, so hooks judge it,
// and the session's owner has it counted. Its key makes it safe to send again.
import { SessionCaller } from "../../actors/harness/session-caller.ts";
import type { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { unwrap } from "../../protocol/calls/outcomes.ts";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import { ownerScopeOf } from "../../store/plugin/owner-scope.ts";
import { readProfile } from "../../store/session/profile.ts";
import { unknownOrigin } from "../../store/session/requests/recall.ts";
import { createSession } from "../../store/session/tree.ts";
import { lastErasure, nameTestOf } from "../../store/system/removals.ts";
import type { Firing, Schedule, ScheduleDefinition } from "../../store/system/schedules.ts";
import type { SupervisorContext } from "../context.ts";

export type SenderDeps = Pick<
  SupervisorContext,
  "bus" | "caller" | "closing" | "systemSpec" | "transcript"
>;

export class FiringSender {
  readonly #deps: SenderDeps;
  readonly #sessions: SessionCaller;
  readonly #sessionChanges: SerialQueue;

  constructor(deps: SenderDeps, sessionChanges: SerialQueue) {
    this.#sessionChanges = sessionChanges;
    this.#deps = deps;
    this.#sessions = new SessionCaller(deps.bus, deps.caller);
  }

  /** Resolves once the session has the prompt, or to why it has refused it. Rejects if another try may help. */
  async send(
    { definition, source }: Pick<Schedule, "definition" | "source">,
    firing: Firing,
  ): Promise<string | undefined> {
    try {
      await this.#submit(definition, firing);
      return undefined;
    } catch (error) {
      // The key is taken if the prompt was edited after an earlier attempt had been recorded.
      if (hasCode(error, "conflict")) return undefined;
      // A reminder has no later slot, so it waits until its session can go on.
      if (source === "reminder" && hasCode(error, "session_held", "chart_changed")) throw error;
      const isFinal = hasCode(
        error,
        "denied",
        "event_refused",
        "invalid_arguments",
        "bad_usage",
        "too_large",
        "session_held",
        "chart_changed",
        "bad_transcript",
      );
      if (isFinal) return error.message;
      throw error;
    }
  }

  async #submit(
    { prompt, profile }: ScheduleDefinition,
    { session, key, slot }: Firing,
  ): Promise<void> {
    const { transcript, caller, closing, systemSpec } = this.#deps;
    const agent = profile.agent ?? systemSpec.settings.agents?.[0]?.name;
    await this.#sessionChanges.run(async () => {
      const isErased = nameTestOf((await lastErasure(transcript))?.unfinished ?? []);
      if (
        isErased(session) ||
        (profile.owner !== undefined && isErased(ownerScopeOf(profile.owner)))
      )
        throw new LogosError("stopping", "Its session or its owner is being erased.");
      await createSession(transcript, session, [{ type: "profile", ...profile, agent }]);
    });
    const { owner } = await readProfile(transcript, session);
    if (profile.owner !== undefined && owner !== profile.owner)
      throw new LogosError("bad_usage", `Session "${session}" belongs to another owner.`);
    const text = prompt.replaceAll("{{slot}}", new Date(slot).toISOString());
    const args = {
      op: "prompt",
      text,
      key,
      submit: true,
      owner: owner ?? null,
      origin: unknownOrigin,
    } as const;
    unwrap(
      await caller.withNewId((id) => this.#sessions.call(session, id, args, { signal: closing })),
    );
  }
}
