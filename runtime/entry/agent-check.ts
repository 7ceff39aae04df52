// Loads the config's agents as a harness would, and sends back the first error, or null if there is none.
// `logos up` runs this in a separate process, because loading runs the user's code.
import type { AgentSettings } from "../../actors/harness/team/named-agents.ts";
import { Agents } from "../../actors/worker/agents.ts";
import { messageOf } from "../../protocol/errors.ts";
import { loadModule } from "./load-module.ts";

const [, , json = "", home = ""] = process.argv;
const settings: AgentSettings = JSON.parse(json);
const agents = new Agents(settings, {
  load: (file) => loadModule(file, home),
  hasChanged: () => false,
});

process.on("disconnect", () => process.exit());
void Promise.all(
  [undefined, ...Object.keys(settings.agents ?? {})].map((name) => agents.named(name)),
)
  .then(() => null, messageOf)
  .then((problem) => process.send?.({ problem }));
