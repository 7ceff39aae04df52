// Compares what the sessions were told with what the world's files show.
import assert from "node:assert/strict";
import type { DrillCheck } from "logos-harness/testing";
import { linesOf } from "./world.ts";

const check: DrillCheck = async ({ sessions, folder, call }) => {
  const booked = await call<Record<string, number>>("booked");
  const shipments = [...new Set(linesOf("shipped", folder))];
  const done: Record<string, string[]> = {
    book: Object.entries(booked).flatMap(([order, times]) => Array(times).fill(order)),
    file: sessions.flatMap(({ id }) => linesOf(`filed-${id}`, folder)),
    ship: shipments.map((line) => line.slice(0, line.indexOf(" "))),
    pay: linesOf("paid", folder),
  };
  for (const { id, text } of sessions) assert.equal(text, "Done.", `${id} did not finish.`);
  const calls = sessions.flatMap((session) => session.calls);
  for (const { tool, args, error } of calls) {
    const { order } = args as { order: string };
    // A payment whose tool was killed may or may not have been made. Nothing else may fail.
    const unknown = tool === "pay" && error?.code === "outcome_unknown";
    assert(unknown || !error, `${tool} failed for ${order}: ${error?.message}`);
    const times = done[tool]?.filter((each) => each === order).length ?? 1;
    assert(
      times === 1 || (unknown && times === 0),
      `${tool} took effect ${times} times for ${order}.`,
    );
  }
};

export default check;
