import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { allowancesOf, refusalAfter } from "../../actors/harness/steps/model/owner-budget.ts";
import { checkConfig } from "../../runtime/config/schema.ts";
import { verify } from "../../store/admin/verify.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { spendingStream } from "../../store/system/spending.ts";
import { SpendingLedger } from "../../supervision/sessions/spending-ledger.ts";

function ledgerAt(time, chargesPerTotals?) {
  const home = mkdtempSync(join(tmpdir(), "logos-ledger-"));
  const transcript = new SqliteTranscript(home, "process");
  const ledgers = [];
  vi.useFakeTimers({ toFake: ["Date"], now: new Date(time) });
  onTestFinished(async () => {
    vi.useRealTimers();
    for (const ledger of ledgers) await ledger.close();
    await transcript.close();
    rmSync(home, { recursive: true });
  });
  const open = () => ledgers[ledgers.push(new SpendingLedger(transcript, chargesPerTotals)) - 1];
  return { home, transcript, open };
}

const charge = (call, inputTokens = 10) => ({
  owner: "ann@example.com",
  charge: { call, usage: { inputTokens, outputTokens: 0 } },
});
const tokensIn = ({ hour, day, month }) => [hour, day, month].map(({ usage }) => usage.inputTokens);

test("each period begins again at its end, and not when the clock is set back", async () => {
  const ledger = ledgerAt("2030-12-30T22:59:00Z").open();
  const at = async (time, call) => {
    vi.setSystemTime(new Date(time));
    return ledger.answer(charge(call));
  };
  await ledger.answer(charge("a"));
  expect(tokensIn(await at("2030-12-30T23:00:00Z", "b"))).toEqual([10, 20, 20]);
  expect(tokensIn(await at("2030-12-31T00:00:00Z", "c"))).toEqual([10, 10, 30]);
  const spending = await at("2030-12-30T12:00:00Z", "d");
  expect(tokensIn(spending)).toEqual([20, 20, 40]);
  expect(refusalAfter(spending, { day: { tokens: 21 } })).toBeUndefined();
  expect(refusalAfter(spending, { hour: { tokens: 1 }, month: { tokens: 40 } })?.message).toBe(
    "The owner's budget for the month is used up: 40 tokens were spent against 40. It returns at 2031-01-01T00:00:00Z.",
  );
  expect(tokensIn(await at("2031-01-01T00:00:00Z", "e"))).toEqual([10, 10, 10]);
});

test("a call counts once, also after the stream is cut back and its writer is replaced", async () => {
  const { home, transcript, open } = ledgerAt("2030-01-01T00:00:00Z", 3);
  const first = open();
  await Promise.all([first.answer(charge("c0")), first.answer(charge("c0"))]);
  for (let n = 1; n < 10; n += 1) await first.answer(charge(`c${n}`));
  const second = open();
  expect(tokensIn(await second.answer(charge("c0")))).toEqual([100, 100, 100]);
  expect(await second.answer({ owner: "ann@example.com", about: "c1" })).toBeNull();
  await expect(first.answer(charge("late"))).rejects.toMatchObject({ code: "stopping" });
  expect(tokensIn(await second.answer(charge("negative", -50)))).toEqual([100, 100, 100]);
  expect(tokensIn(await second.answer({ owner: "Ann@example.com" }))).toEqual([0, 0, 0]);
  await verify(transcript, spendingStream);
  const mirror = readFileSync(join(home, "assembly/spending.jsonl"), "utf8");
  expect(mirror.trim().split("\n").length).toBeLessThan(6);
  expect(mirror).not.toContain("ann");
});

test("only a plan that the config lists has its own allowances", () => {
  const budget = { day: { tokens: 1 }, plans: { pro: { month: { cost: 2 } } } };
  expect(allowancesOf(budget, "pro")).toEqual({ month: { cost: 2 } });
  for (const plan of [undefined, "free", "__proto__", "constructor", ["pro"]])
    expect(allowancesOf(budget, plan)).toEqual({ day: { tokens: 1 } });
});

test("a limit on cost is refused beside a model with no prices", () => {
  const limits = { ownerBudget: { plans: { pro: { day: { cost: 1 } } } } };
  const models = { cheap: { provider: "scripted", script: [] } };
  expect(() => checkConfig({ models, limits }, { folder: tmpdir() })).toThrow(
    /models.cheap.*every model needs "prices"/,
  );
});
