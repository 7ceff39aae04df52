// What must be true of a refund whenever it is at rest. A property and a drill can both use it.
import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { DrillCheck } from "logos-harness/testing";

const check: DrillCheck = ({ sessions: [session], steps, folder }) => {
  // An undo begins the refund afresh. Whoever asks for it is told of any payment that may have been made.
  if (steps.some((step) => "undo" in step)) return;
  const { state, calls = [] } = session ?? {};
  const file = join(folder, "bank.txt");
  const payments = existsSync(file) ? (readFileSync(file, "utf8").match(/^paid/gm) ?? []) : [];
  const count = (name: string): number => calls.filter(({ tool }) => tool === name).length;
  const mayHavePaid = calls.filter(
    ({ tool, error }) => tool === "pay" && (!error || error.code === "outcome_unknown"),
  );
  assert(mayHavePaid.length <= 1 && payments.length <= 1, "The bank may have paid twice.");
  if (state === "paid")
    assert(payments.length === 1, "The customer was told of a payment that was not made.");
  if (state === "declined") assert(payments.length === 0, "A refund that was declined was paid.");
  if (state === "failed")
    assert(count("unbook_refund") > 0, "A refund that failed is still booked.");
  const isApproved = steps.some((step) => "send" in step && step.send === "approve");
  if (calls.some(({ tool, args }) => tool === "pay" && (args as { amount: number }).amount > 100))
    assert(isApproved, "A large refund had no approval.");
};

export default check;
