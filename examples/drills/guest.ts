// A provider that comes and goes. Each mount names its one tool.
import { definePlugin, tool } from "logos-harness";

const name = process.env.GUEST ?? "guest";

export default definePlugin({
  tools: { [name]: tool({ description: "Say who is here", effect: "read", run: () => name }) },
});
