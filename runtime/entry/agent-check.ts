// Loads the config's agent as a harness would, and sends back the error, or null if there is none.
// `logos up` runs this in a separate process, because loading runs the user's code.
import { compileAgent } from "../../actors/harness/agent/compile.ts";
import { messageOf } from "../../protocol/errors.ts";
import { loadModule } from "./load-module.ts";

const [, , agent = "", home = ""] = process.argv;

process.on("disconnect", () => process.exit());
void loadModule(agent, home)
  .then((exported) => compileAgent(exported, []))
  .then(() => null, messageOf)
  .then((problem) => process.send?.({ problem }));
