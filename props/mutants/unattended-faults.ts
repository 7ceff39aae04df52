import type { Mutant } from "./mutant.ts";

const outcomeMutants = [
  {
    name: "an interrupted call that runs again with no reconcile",
    file: "actors/plugin/calls/reconcile.ts",
    from: "const asking = tool.definition.reconcile?.(",
    to: "const asking = ((..._: unknown[]) => null)(",
  },
  {
    name: "a reconcile that is asked while the first run lives",
    file: "actors/node/running-calls.ts",
    from: "const call = this.#calls.get(request.id) ??",
    to: "if (this.#calls.get(request.id)?.cancelToken.reason) this.#calls.delete(request.id); const call = this.#calls.get(request.id) ??",
  },
  {
    name: "a call in doubt that its caller never asks about",
    file: "protocol/calls/caller.ts",
    from: "const maxReconcilingAttempts = 2;",
    to: "const maxReconcilingAttempts = 0;",
  },
  {
    name: "a settlement that says the opposite",
    file: "actors/harness/guards/settlements.ts",
    from: "const outcome: Outcome = happened",
    to: "const outcome: Outcome = !happened",
  },
  {
    name: "an unknown outcome that a new harness does not wait for",
    file: "actors/harness/steps/tool-step.ts",
    from: 'unknownOutcomes === "wait" &&',
    to: 'unknownOutcomes === "wait" && entry.epoch === writer.epoch &&',
  },
].map((mutant) => ({ ...mutant, property: "unknown-outcomes" }));

const slotMutants = [
  {
    name: "a firing whose key lacks its slot",
    file: "supervision/schedules/requests.ts",
    from: "const time = new Date(slot).toISOString();",
    to: "const time = new Date(definition.session ? 0 : slot).toISOString();",
  },
  {
    name: "a firing that is marked as sent before its prompt",
    file: "supervision/schedules/scheduler.ts",
    from: "const error = await this.#sender.send(",
    to: 'await this.#stream.use((writer) => commit(writer, [{ type: "slot.sent", name, key: next.firing.key }])); const error = await this.#sender.send(',
  },
  {
    name: "a firing that is sent again with no key",
    file: "supervision/schedules/sender.ts",
    from: "      key,\n",
    to: "",
  },
  {
    name: "a schedule that passes over the slots of an outage",
    file: "supervision/schedules/scheduler.ts",
    from: "this.#nextSlots.get(schedule) ?? slotAfter(schedule.definition, schedule.after)",
    to: "this.#nextSlots.get(schedule) ?? slotAfter(schedule.definition, Math.max(schedule.after, Date.now()))",
  },
  {
    name: "a schedule that takes no notice of its zone",
    file: "supervision/schedules/slots.ts",
    from: "new Cron(cron, { timezone })",
    to: 'new Cron(cron, { timezone: "UTC" })',
  },
  {
    name: "a slot that does not wait for the last firing's turn",
    file: "supervision/schedules/scheduler.ts",
    from: ' || (isBusy && overlap === "wait")',
    to: "",
  },
].map((mutant) => ({ ...mutant, property: "slots" }));

const keyMutants = ["undo", "cancel"].map((op) => ({
  name: `a keyed ${op} that a new harness takes for a new one`,
  property: "request-keys",
  file: "actors/harness/request-handler.ts",
  from: "requestIdOf(callId, key, args.op)",
  to: `requestIdOf(callId, key && args.op === "${op}" ? this.#writer.epoch + key : key, args.op)`,
}));

/** Faults in `reconcile`, settling, schedules, and the keys of undos and cancels. */
export const unattendedMutants: Mutant[] = [...outcomeMutants, ...slotMutants, ...keyMutants];
