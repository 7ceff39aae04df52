import { expect, test } from "vitest";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { failure, pluginText, project } from "../support/project.ts";

const about = { call: "caller:1", tool: "save", effect: "reversible" };
const started = { type: "started", ...about, anchor: null, version: 1, keys: ["tool/a"] };

const saver = pluginText(`tools: {
  save: {
    effect: "reversible",
    keys: () => ["backups/" + process.pid],
    anchor: () => null,
    run() {
      fs.appendFileSync("effects", "run ");
      if (fs.existsSync("died")) return "saved";
      fs.writeFileSync("died", "");
      process.kill(process.pid, "SIGKILL");
    },
    undo() {
      if (!fs.existsSync("up")) throw new Error("the service is down");
      fs.appendFileSync("effects", "undo ");
    },
  },
}`);

test("a call whose first run cannot be undone does not start again under other keys", async () => {
  const app = project({ plugins: { p: "p.mjs" } }, { "p.mjs": saver });
  const logos = await app.start();
  const error = await failure(logos.call("save"));
  expect(error).toMatchObject({ code: "outcome_unknown", message: /the service is down/ });
  expect(app.entries("p", "started", "plugin")).toHaveLength(1);

  app.write("up", "");
  await logos.restart("p");
  expect(await logos.call("save")).toBe("saved");
  expect(app.read("effects")).toBe("run undo run ");
  await app.expectVerified();
});

test("a stream in which the first release started a call twice opens, and is undone once", async () => {
  const app = project({ plugins: { p: "p.mjs" } }, { "p.mjs": saver, up: "", died: "" });
  const writer = await new SqliteTranscript(app.home).claim({ kind: "plugin", name: "p" });
  await writer.append([started, { ...started, keys: ["tool/b"] }]);
  await writer.close();

  expect(await (await app.start()).call("save")).toBe("saved");
  expect(app.read("effects")).toBe("undo run ");
  await app.expectVerified();
});
