// Loads the config's agent as a session's process would, and sends back why it cannot, or null.
// `logos up` runs this in a process of its own, because loading runs the user's code.
import { compileAgent } from "../../actors/harness/agent/compile.ts";
import { messageOf } from "../../protocol/errors.ts";
import { loadModule } from "./load-module.ts";

const [, , agent = "", home = ""] = process.argv;

process.on("disconnect", () => process.exit());
void loadModule(agent, home)
  .then((exported) => compileAgent(exported, []))
  .then(() => null, messageOf)
  .then((problem) => process.send?.({ problem }));
