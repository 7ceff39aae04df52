import { expect, test } from "vitest";
import { Registry } from "../../protocol/routing/registry.ts";

const offering = (id, ...names) => ({
  id,
  provides: names.map((name) => ({ name, effect: "read" })),
});

/** Returns an empty routing table, and functions that apply the router's events to it. */
function emptyTable() {
  const table = new Registry();
  const apply = (event) => table.apply({ generation: 1, seq: table.seq + 1, ...event });
  const online = (row) =>
    apply({ type: "online", node: { role: "tool", incarnation: "1", epoch: 0, ...row } });
  const offline = (id) => apply({ type: "offline", id });
  const supervisorExpects = (...expects) => online({ ...offering("supervisor"), expects });
  return { table, online, offline, supervisorExpects };
}

test("a tool stays bound to its first provider, and moves to a standby when that one leaves", () => {
  const { table, online, offline } = emptyTable();
  online(offering("first", "pay"));
  online(offering("second", "pay"));
  expect(table.provider("pay").id).toBe("first");
  offline("first");
  online(offering("first", "pay"));
  expect(table.provider("pay").id).toBe("second");
});

test("the order of the supervisor's list decides between two providers", () => {
  const { table, online, supervisorExpects } = emptyTable();
  const [early, preferred] = [offering("early", "pay"), offering("preferred", "pay")];
  for (const row of [early, preferred]) online(row);
  supervisorExpects(preferred, early);
  expect(table.provider("pay").id).toBe("preferred");
});

test("a tool is not given to a standby while its provider's place is reserved", () => {
  const { table, online, supervisorExpects } = emptyTable();
  const standby = offering("standby", "pay");
  online(standby);
  supervisorExpects({ ...offering("away", "pay"), reserved: true }, standby);
  expect([table.provider("pay"), table.dependency("pay")]).toEqual([undefined, "waiting"]);
});

test("a tool waits when its provider dies, and is closed only when that is unmounted", () => {
  const { table, online, offline, supervisorExpects } = emptyTable();
  const bank = offering("bank", "pay");
  supervisorExpects(bank);
  online(bank);
  expect(table.dependency("pay")).toBe("active");
  offline("bank");
  expect(table.dependency("pay")).toBe("waiting");
  supervisorExpects({ ...bank, leaving: true });
  supervisorExpects();
  expect(table.dependency("pay")).toBe("closed");
  online(bank);
  expect(table.dependency("pay")).toBe("active");
});

test("a snapshot rebuilds the table, with bindings that the order of its rows would not give", () => {
  const { table, online } = emptyTable();
  online(offering("early"));
  online(offering("bound", "pay"));
  online(offering("early", "pay"));
  const copy = new Registry();
  copy.apply(table.snapshot());
  expect(copy.provider("pay").id).toBe("bound");
  expect(copy.snapshot()).toEqual(table.snapshot());
});

test("clients come and go without changing the revision of the tools, and workers change it", () => {
  const { table, online, offline } = emptyTable();
  online(offering("client:1"));
  offline("client:1");
  expect(table.revision).toBe(0);
  online(offering("worker:1", "logos:session"));
  offline("worker:1");
  expect(table.revision).toBe(2);
});
