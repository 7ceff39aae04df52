import type { Open } from "../../actors/lifecycle.ts";
import type { Model } from "../../actors/model/model.ts";
import type { Bus } from "../../protocol/bus.ts";
import { SqliteTranscript } from "../../store/sqlite.ts";
import type { Brief } from "../child-plan.ts";

// Imports here are lazy, so that a process which was killed comes back with only its own code.

export async function loadService(
  brief: Exclude<Brief, { kind: "router" }>,
  bus: Bus,
): Promise<Open> {
  const transcript = new SqliteTranscript(brief.home, brief.durability);
  const reach = brief.drill && (await (await import("./drill-line.ts")).reachFor(brief.drill));
  switch (brief.kind) {
    case "plugin":
    case "retraction":
      return (await import("./load-plugin.ts")).loadPlugin({ ...brief, reach }, bus, transcript);
    case "observer": {
      const { loadObserver } = await import("../../actors/observer/service.ts");
      // Nothing acts on what it records, so its commits need not wait for the disk.
      return () => loadObserver(brief, bus, new SqliteTranscript(brief.home, "process"));
    }
    case "model": {
      const { ModelService } = await import("../../actors/model/service.ts");
      const model = await loadModel(brief);
      return async () => new ModelService(model, transcript, brief.epoch, reach);
    }
    case "harness": {
      const { loadHarness } = await import("../../actors/harness/service.ts");
      return () => loadHarness({ ...brief, reach }, bus, transcript);
    }
  }
}

async function loadModel({ model, home }: Extract<Brief, { kind: "model" }>): Promise<Model> {
  if (model.provider !== "scripted") {
    const { liveModel } = await import("../../actors/model/live.ts");
    return liveModel(model, process.env);
  }
  const { scriptedModel } = await import("../../actors/model/scripted.ts");
  const { script } = model;
  if (typeof script !== "string") return scriptedModel(script);
  const { loadModule } = await import("./load-module.ts");
  return scriptedModel(await loadModule(script, home));
}
