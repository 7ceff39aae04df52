import type { Service } from "../../actors/lifecycle.ts";
import type { Model } from "../../actors/model/model.ts";
import type { Bus } from "../../protocol/bus.ts";
import { SqliteTranscript } from "../../store/sqlite.ts";
import type { Brief } from "../plan.ts";

// Imports here are lazy, so that a process which was killed comes back with only its own code.

export async function loadService(
  brief: Exclude<Brief, { kind: "router" }>,
  bus: Bus,
): Promise<Service> {
  const transcript = new SqliteTranscript(brief.home, brief.durability);
  switch (brief.kind) {
    case "plugin": {
      const { loadPlugin } = await import("../../actors/plugin/service.ts");
      return loadPlugin(brief.name, await defaultExport(brief.path, brief.home), bus, transcript);
    }
    case "observer": {
      const { loadObserver } = await import("../../actors/observer/service.ts");
      // Nothing acts on what it records, so its commits need not wait for the disk.
      return loadObserver(brief, bus, new SqliteTranscript(brief.home, "process"));
    }
    case "model": {
      const { ModelService } = await import("../../actors/model/service.ts");
      return new ModelService(await loadModel(brief), transcript, brief.epoch);
    }
    case "harness": {
      const { loadHarness } = await import("../../actors/harness/service.ts");
      const reach = (point: string): void => {
        if (point === brief.killAt) process.kill(process.pid, "SIGKILL");
      };
      return loadHarness({ ...brief, reach }, bus, transcript);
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
  return scriptedModel(typeof script === "string" ? await defaultExport(script, home) : script);
}

async function defaultExport(file: string, home: string): Promise<unknown> {
  const { loadModule } = await import("./load-module.ts");
  return loadModule(file, home);
}
