// The process in which `logos check` runs its property. `checkSystemApart` starts it, and kills it once
// it has sent its report.
import { toFailure } from "../../protocol/errors.ts";
import { signal } from "../../supervision/os/process-id.ts";
import type { SystemCheckArgs, SystemCheckMessage } from "../check/system-process.ts";
import { runAgentCheck } from "../simulation/property/check-agent.ts";

const [options, command]: SystemCheckArgs = JSON.parse(process.argv[2] ?? "");
const stopped = new AbortController();
const send = (message: SystemCheckMessage): unknown => process.send?.(message, () => {});

process.on("message", () => stopped.abort());
process.on("disconnect", () => signal(-process.pid, "SIGKILL"));
setInterval(send, 1000, {});
runAgentCheck({ ...options, signal: stopped.signal }, command).then(
  (report) => send({ report }),
  (error) => send({ error: toFailure(error) }),
);
