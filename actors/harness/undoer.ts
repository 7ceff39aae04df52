import type { Caller } from "../../protocol/caller.ts";
import { type Failure, hasCode, LogosError, toFailure } from "../../protocol/errors.ts";
import { systemCalls } from "../../protocol/names.ts";
import { canUndo, type Deed, type Span } from "../../store/plugin-history.ts";
import type { UndoEnd, UndoItem, UndoReport } from "../../store/session-entries.ts";
import type { Transcript } from "../../store/transcript.ts";
import type { Objection, UndoArgs } from "../plugin/undo-desk.ts";
import type { SessionLog } from "./session-log.ts";
import { planUndo, type Step } from "./undo-plan.ts";

interface Host {
  log: SessionLog;
  caller: Caller;
  transcript: Transcript;
  callTimeoutMs: number;
}

const maxItemsTold = 40;

/**
 * Takes back a session's calls, newest first. Each plugin records what it has undone, so a harness
 * that replaces a dead one makes the plan again and finds only what is left.
 */
export class Undoer {
  readonly #host: Host;

  constructor(host: Host) {
    this.#host = host;
  }

  /** What an undo would do. Every plugin is asked before anything is touched. */
  async foresee(to: number): Promise<UndoReport> {
    const { span, steps, unreadable } = await this.#plan(to);
    const open = steps.filter(({ deed }) => deed.stage !== "undone");
    const objections = new Map<string, Objection>();
    for (const node of new Set(
      open.filter((step) => this.#possible(step)).map(({ node }) => node),
    )) {
      for (const each of await this.#ask(node, { span, by: "" })) objections.set(each.call, each);
    }
    const report: UndoReport = { undone: [], left: [], conflicts: [] };
    for (const step of open) this.#enter(report, step, objections.get(step.deed.call));
    report.left.push(...unreadable);
    return report;
  }

  /** Carries out the undo `by`, which has begun, and gives the entry that ends it. */
  async carryOut(to: number, by: string): Promise<UndoEnd> {
    const report: UndoReport = { undone: [], left: [], conflicts: [] };
    let error: Failure | undefined;
    const seen = new Set<string>();
    // Again until nothing is new, since a call that the undo cancelled may have been just ending.
    for (let size = -1; size !== seen.size && !error; ) {
      size = seen.size;
      const { span, steps, unreadable } = await this.#plan(to);
      if (size === 0) report.left.push(...unreadable);
      for (const step of steps) {
        const { call, stage } = step.deed;
        if (seen.has(call) || (stage === "undone" && step.deed.by !== by)) continue;
        seen.add(call);
        if (stage === "undone") report.undone.push(undone(step));
        else if (error) report.left.push({ ...step.item, reason: "the undo stopped before it" });
        else error = await this.#take(step, span, by, report);
      }
    }
    return { type: "undo.end", report, notice: noticeOf(report), error };
  }

  /** Gives the failure that stops the undo, if there is one. */
  async #take(
    step: Step,
    span: Span,
    by: string,
    report: UndoReport,
  ): Promise<Failure | undefined> {
    try {
      const { node, deed, item } = step;
      const [objection] = this.#possible(step)
        ? await this.#ask(node, { span, by, call: deed.call })
        : [];
      if (objection?.kind === "conflict") {
        throw new LogosError("conflict", `${describe(item)}: ${objection.reason}.`);
      }
      this.#enter(report, step, objection);
      return undefined;
    } catch (thrown) {
      // These say nothing about the step, so the undo is left to be resumed.
      if (this.#host.log.broken || hasCode(thrown, "storage_failed", "fenced")) throw thrown;
      const { code, message } = toFailure(thrown);
      report.left.push({ ...step.item, reason: message });
      const sofar = `${report.undone.length} of its calls undone. Once that is put right, run it again.`;
      return {
        code: code === "conflict" ? code : "undo_failed",
        message: `${message}\nThe undo stopped there, with ${sofar}`,
      };
    }
  }

  #plan(to: number): ReturnType<typeof planUndo> {
    return planUndo(this.#host.transcript, this.#host.log.fold.stream.name, to);
  }

  #possible({ node, deed }: Step): boolean {
    return canUndo(deed) && this.#host.caller.catalog.keepsRecord(node);
  }

  async #ask(node: string, args: UndoArgs): Promise<Objection[]> {
    const { log, caller, callTimeoutMs } = this.#host;
    if (log.broken) throw log.broken;
    return (await caller.ask(node, systemCalls.undo, args, {
      timeoutMs: callTimeoutMs,
    })) as Objection[];
  }

  #enter(report: UndoReport, step: Step, objection: Objection | undefined): void {
    const { item, node, deed } = step;
    if (objection) {
      report[objection.kind === "left" ? "left" : "conflicts"].push({
        ...item,
        reason: objection.reason,
      });
    } else if (this.#possible(step)) report.undone.push(undone(step));
    else report.left.push({ ...item, reason: whyLeft(deed, node) });
  }
}

export function refusalOf({ conflicts, undone }: UndoReport): LogosError {
  const lines = listed(conflicts, ({ seq, reason }) => `, at ${seq}: ${reason}`);
  const last = conflicts.reduce((most, { seq }) => Math.max(most, seq), 0);
  const advice =
    "Undo another session's change first, and put back one made outside Logos. " +
    "What a direct call or a migration has written stays." +
    (undone.some(({ seq }) => seq > last)
      ? ` To undo only the later calls, add --to ${last}.`
      : "");
  return new LogosError(
    "conflict",
    `Nothing was undone, because of these conflicts:\n${lines}\n${advice}`,
  );
}

function undone({ item, deed }: Step): UndoReport["undone"][number] {
  return { ...item, how: deed.receipted ? "compensated" : "reversed" };
}

function whyLeft(deed: Deed, node: string): string {
  if (canUndo(deed))
    return `its plugin "${node}" is not running. Mount or restart it, and undo again`;
  if (deed.stage === "started") return "it may or may not have taken effect";
  if (deed.stage === "failed") return "it failed, perhaps after having some effect";
  return `it is ${deed.effect}, and has no compensation`;
}

/** The conversation keeps those calls and their results, so the model must know not to trust them. */
function noticeOf({ undone, left }: UndoReport): string {
  if (undone.length === 0) return "";
  const kept = listed(left, ({ reason }) => `: ${reason}`);
  return [
    "[Logos] The user ran an undo. These earlier calls were undone, so their results no longer " +
      "describe how things are. Do not make them again unless you are asked to.",
    listed(undone, ({ how }) => (how === "compensated" ? ": compensated for" : "")),
    ...(kept ? ["These could not be taken back:", kept] : []),
  ].join("\n");
}

function listed<Item extends UndoItem>(items: Item[], note: (item: Item) => string): string {
  const lines = items.slice(0, maxItemsTold).map((item) => `- ${describe(item)}${note(item)}`);
  if (items.length > maxItemsTold) lines.push(`- and ${items.length - maxItemsTold} earlier calls`);
  return lines.join("\n");
}

function describe({ tool, detail }: UndoItem): string {
  return `${tool} ${detail}`.trim();
}
