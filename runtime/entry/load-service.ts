// Loads the service for a node's task: a plugin, the observer, the model or a worker. `task.ts`
// passes the result to the node's lifecycle. The imports are lazy, so that a killed process
// restarts with only the code that it needs.

import { chartFilesIn } from "../../actors/harness/team/named-agents.ts";
import type { Model } from "../../actors/model/model.ts";
import type { Open } from "../../actors/node/lifecycle.ts";
import type { WorkerDeps } from "../../actors/worker/service.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { childTranscript } from "../client/storage.ts";
import type { ModelSettings } from "../config/models.ts";
import type { TaskSpec } from "../specs/task-spec.ts";

export async function loadService(
  spec: Exclude<TaskSpec, { kind: "router" | "leader" }>,
  bus: Bus,
): Promise<Open> {
  const transcript = childTranscript(spec);
  const onFailpoint =
    spec.drill &&
    (await (
      await import("./failpoint-client.ts")
    ).connectFailpoints(spec.drill, spec.kind === "plugin"));
  switch (spec.kind) {
    case "plugin":
    case "retraction":
      return (await import("./load-plugin.ts")).loadPlugin(
        { ...spec, onFailpoint },
        bus,
        transcript,
      );
    case "observer": {
      const { loadObserver } = await import("../../actors/observer/service.ts");
      // Nothing acts on what the observer records, so its commits need not wait for the disk.
      return () => loadObserver(spec, bus, childTranscript({ ...spec, durability: "process" }));
    }
    case "model": {
      const { ModelService } = await import("../../actors/model/service.ts");
      const models = await loadModels(spec);
      return async () => new ModelService(models, transcript, spec, onFailpoint);
    }
    case "worker": {
      const { loadWorker } = await import("../../actors/worker/service.ts");
      const deps = { bus, transcript, ...(await agentDepsOf(spec, bus)) };
      const { Logs, turnLogId } = await import("../../supervision/status/logs.ts");
      const logs = new Logs(spec.home);
      const logLine = (line: object): void =>
        logs.add({ id: turnLogId, output: `${JSON.stringify(line)}\n` });
      return () => loadWorker({ ...spec, onFailpoint, logLine }, deps);
    }
  }
}

async function agentDepsOf(
  spec: Extract<TaskSpec, { kind: "worker" }>,
  bus: Bus,
): Promise<Pick<WorkerDeps, "charts" | "printingAs">> {
  const { home } = spec;

  if (chartFilesIn(spec).length === 0)
    return { charts: undefined, printingAs: (_, work) => work() };
  const { hasRunChangedFile } = await import("../modules/run-files.ts");
  const { routeSessionOutput } = await import("./session-output.ts");
  const charts = { load: (file: string) => load(file, home), hasChanged: hasRunChangedFile };
  return { charts, printingAs: routeSessionOutput(home, bus) };
}

async function loadModels({
  models,
  home,
}: Extract<TaskSpec, { kind: "model" }>): Promise<Map<string, Model>> {
  const loaded = new Map<string, Model>();
  for (const [name, settings] of Object.entries(models)) {
    const model = await loadModel(settings, home).catch((error) => {
      throw name ? new LogosError("bad_config", `"${name}": ${messageOf(error)}`) : error;
    });
    const { fallback, prices } = settings;
    loaded.set(name, Object.assign(model, { fallback, prices }));
  }
  return loaded;
}

async function loadModel(settings: ModelSettings, home: string): Promise<Model> {
  if (settings.provider === "scripted") {
    const { scriptedModel } = await import("../../actors/model/scripted.ts");
    const { script, wordMs } = settings;
    return scriptedModel(typeof script === "string" ? await load(script, home) : script, wordMs);
  }
  if (settings.provider !== "module") {
    const { httpModel } = await import("../../actors/model/provider/http-model.ts");
    return httpModel(settings, process.env);
  }
  const { moduleModel, replaceGlobalFetch } = await import(
    "../../actors/model/provider/module-model.ts"
  );
  replaceGlobalFetch(process.env);
  return moduleModel(await load(settings.path, home), settings, process.env);
}

async function load(file: string, home: string): Promise<unknown> {
  return (await import("./load-module.ts")).loadModule(file, home);
}
