import { expect, test } from "vitest";
import { copyExample } from "../../runtime/examples.ts";
import { long } from "../support/long.ts";
import { hasNats, startNats } from "../support/nats.ts";
import { project } from "../support/project.ts";
import { filesOf } from "../support/traces-of.ts";

function desk(more = {}) {
  const app = project();
  copyExample("support", app.folder);
  app.write("logos.json", JSON.stringify({ ...JSON.parse(app.read("logos.json")), ...more }));
  return app;
}

async function expectDrillToPass(app) {
  const report = await app.json(
    "drill",
    "--steps",
    "steps.json",
    "--check",
    "check.ts",
    "--reset",
    "reset.ts",
    "--allow-outward",
  );
  expect(report).toMatchObject({ violations: [], coverage: { tools: { missed: [] } } });
  expect(report.faults.length).toBeGreaterThan(8);
}

test("the support desk passes its drill", () => expectDrillToPass(desk()));

test.runIf(long && hasNats)("the support desk passes its drill in a cluster", async () =>
  expectDrillToPass(desk({ cluster: { nats: (await startNats()).url } })),
);

test("a customer's photo and owner go with an export, and no card number is stored", async () => {
  const [app, other] = [desk(), desk()];
  const logos = await app.start();
  const session = await logos.createSession({ id: "s", owner: "bob" });
  const photo = { type: "file", path: app.path("box.png") };
  const { text } = await session.prompt([
    { type: "text", text: "I paid by 5555555555554444" },
    photo,
  ]);
  expect(text).toBe("B1: a kettle, paid by card ending 4444.");
  expect((await session.prompt("Refund A1")).text).toMatch(/you have no order A1/);
  // The home keeps the code of each plugin, and shop.ts has the numbers in it.
  const withNumber = [...filesOf(app.home)].filter(
    ([file, bytes]) =>
      /\.(jsonl|sqlite)/.test(file) &&
      !file.includes("assembly") &&
      /5555 ?5555 ?5555 ?4444/.test(bytes.toString("latin1")),
  );
  expect(withNumber.map(([file]) => file)).toEqual([]);

  await app.logos("export", "s", "--out", other.path("s.jsonl"));
  await other.json("import", "s.jsonl");
  expect((await other.json("run", "Refund B1", "--session", "s")).text).toBe(
    "I have refunded 6000 cents.",
  );
  expect((await other.json("run", "Refund B1", "--session", "s")).text).toMatch(/refunded already/);
  expect(other.read("bank.txt")).toBe("paid 6000 cents to bob for B1\n");
});
