// Declares every `logos` command and its flags, for `main.ts`. The commands' code is in the
// subfolders, grouped by what they act on.
import { createRequire } from "node:module";
import { Command } from "commander";
import { failpointNames } from "../../actors/node/failpoints.ts";
import { targetNames } from "../../supervision/faults/fault.ts";
import { print } from "./output.ts";
import type { CommonOptions } from "./project.ts";

const { version, description } = createRequire(import.meta.url)("../../../package.json");

/** Other programs' names for our commands, which a spelling suggestion would not find. */
const synonyms = new Map(Object.entries({ start: "up", stop: "down", status: "ps" }));

function withSynonym(error: string): string {
  const [line, given = ""] = /^error: unknown command '(\w+)'/.exec(error) ?? [];
  return synonyms.has(given) ? `${line}\n(Did you mean ${synonyms.get(given)}?)\n` : error;
}

export const program = new Command("logos")
  .description(description)
  .version(version)
  .option("--config <file>", "the config", "logos.json")
  .option("--home <folder>", "where data are kept (default: .logos beside the config)")
  .option("--debug", "print the stack of an error")
  .configureHelp({ showGlobalOptions: true })
  .configureOutput({ outputError: (error, write) => write(withSynonym(error)) })
  .showHelpAfterError("Add --help to see the usage.")
  .exitOverride();

const command = (usage: string, summary: string): Command =>
  program.command(usage).description(summary);
const printing = (usage: string, summary: string): Command =>
  command(usage, summary).option("--json", "print JSON");
const all = <Own>(own: Own): Own & CommonOptions => ({ ...program.opts<CommonOptions>(), ...own });
const gather = (value: string, earlier: string[] = []): string[] => [...earlier, value];

// Each command imports its code lazily, so that none loads another's libraries.
const turns = () => import("./sessions/turns.ts");
const system = () => import("./system/processes.ts");
const assembly = () => import("./system/assembly.ts");
const sessions = () => import("./sessions/manage.ts");
const signIns = () => import("./login/login.ts");
const transcripts = () => import("./data/transcripts.ts");

command("init [folder]", "write a starter project")
  .option("--example <name>", "starter, support, refund, planner, rollout or web", "starter")
  .option(
    "--model <name>",
    "anthropic, openai, google, local or scripted (default: ask, or scripted)",
  )
  .action(async (folder, own) => (await import("./starter/init.ts")).init(folder, all(own)));
command("demo", "watch an agent finish its work while its processes are killed")
  .option("--inspect", "go slowly, and show it in the visualizer")
  .action(async (own) => (await import("./starter/demo.ts")).demo(own));
printing("run [prompt]", "run one turn, or chat if there is no prompt")
  .showHelpAfterError('The usage is: logos run "Book the invoices" --session ID')
  .option("--session <id>", "go on with this session, or start it (default: a new one)")
  .option("--agent <name>", "which of the config's agents a new session begins with")
  .option("--owner <name>", "whom a new session is for")
  .option("--metadata <json>", "an object for a new session's tools, hooks and system text")
  .option("--key <key>", "makes the command safe to repeat: the same key is the same turn")
  .option("--file <path>", "attach an image, a PDF or a text file; may be repeated", gather)
  .option("--steer", "join the session's running turn at its next round")
  .option("--no-wait", "return once the prompt is recorded")
  .action(async (prompt, own) => (await import("./sessions/run.ts")).run(prompt, all(own)));
printing("resume <id>", "finish a session's interrupted turn").action(async (id, own) =>
  (await turns()).resume(id, all(own)),
);
printing("send <id> <event>", "give a session's statechart an event: its type, or JSON")
  .option("--key <key>", "makes the command safe to repeat")
  .action(async (id, event, own) => (await turns()).send(id, event, all(own)));
command("cancel <id>", "end a session's turn, or if it has none, drop its timers")
  .option("--force", "allow its chart no cleanup, and stop one that has begun")
  .action(async (id, own) => (await turns()).cancel(id, all(own)));
printing("approve <id> [call]", 'let a withheld call run: its number, or "all"')
  .option("--args <json>", "run it with these arguments in place of its own")
  .option("--by <name>", "who decides, for the record (default: your user's name)")
  .action(async (id, call, own) =>
    (await turns()).decide(id, call, { ...all(own), approved: true }),
  );
printing("deny <id> [call]", 'refuse a withheld call: its number, or "all"')
  .option("--reason <text>", "what to tell the model")
  .option("--by <name>", "who decides, for the record (default: your user's name)")
  .action(async (id, call, own) =>
    (await turns()).decide(id, call, { ...all(own), approved: false }),
  );
printing("settle <id> [call]", "say whether a call whose outcome is unknown took effect")
  .option("--happened", "it did")
  .option("--not-happened", "it did not, so the model may try again")
  .option("--result <json>", "with --happened: the result to give the model")
  .option("--by <name>", "who says so, for the record (default: your user's name)")
  .action(async (id, call, own) => (await turns()).settle(id, call, all(own)));
printing("pending", "list all that waits for a person, across sessions")
  .option("--owner <name>", "only in this owner's sessions")
  .action(async (own) => (await import("./sessions/pending.ts")).pending(all(own)));
printing(
  "schedules [action] [name]",
  "list the schedules, or show, pause, resume, run or remove one",
)
  .option("--owner <name>", "list only this owner's")
  .option("--all", "with resume: all that are paused")
  .action(async (action, name, own) =>
    (await import("./system/schedules.ts")).schedules(action, name, all(own)),
  );
printing("undo <id>", "take back what a session's calls did")
  .option("--to <n>", "keep the calls up to this position in `logos log`")
  .option("--dry-run", "only say what would be done")
  .option("--plan <id>", "refuse unless the calls are those of the dry run that gave this id")
  .action(async (id, own) => (await import("./sessions/undo.ts")).undo(id, all(own)));
printing("rewind <id>", "undo a session's last turns, and have the model forget them")
  .option("--turns <n>", "how many (default: 1)")
  .option("--force", "rewind even if an effect cannot be taken back")
  .option("--dry-run", "only say what would be done")
  .action(async (id, own) => (await import("./sessions/undo.ts")).rewind(id, all(own)));
command("up", "keep the system running")
  .option("--json", "log each turn and failed call as JSON")
  .option("--detach", "return once it is ready")
  .option("--watch", "swap a plugin when its source changes, and follow the config")
  .option("--down", "on leaving, stop the system even if others are using it")
  .action(async (own) => (await system()).up(all(own)));
printing("serve", "run the system and its HTTP API, and print the address")
  .option("--port <n>", "0 takes a free one (default: the config's, or 8787)")
  .option("--host <address>", "any but loopback needs auth (default: the config's, or 127.0.0.1)")
  .option("--down", "on leaving, stop the system even if others are using it")
  .action(async (own) => (await import("./system/serve.ts")).serve(all(own)));
command("down", "stop the system").action(async (own) => (await system()).down(all(own)));
printing("ps", "list the processes").action(async (own) => (await system()).ps(all(own)));
printing("health", "exit 0 if every part is well, and otherwise say what is not").action(
  async (own) => (await import("./system/health.ts")).health(all(own)),
);
command("service", "print a systemd unit for this project")
  .option("--user", "for your own systemd, and not the system's")
  .option("--command <name>", "up or serve (default: serve if the config has server or webhooks)")
  .action(async (own) => (await import("./system/service.ts")).service(all(own)));
printing("restart <name>", "replace a process, or revive one that has failed").action(
  async (name, own) => (await system()).restart(name, all(own)),
);
printing("logs [name]", "print each turn and failed call, or what a process has written")
  .option("--follow", "keep printing, until Ctrl-C")
  .action(async (name, own) => (await import("./view/logs.ts")).logs(name, all(own)));
printing("inspect", "serve the visualizer, and print its address")
  .option("--port <n>", "(default: the one that it last had, or a free one)")
  .action(async (own) => (await import("./view/inspect.ts")).inspect(all(own)));
printing("chart <name>", "print a statechart as Mermaid")
  .addHelpText(
    "after",
    "\nNames: agent, a plugin, a session, a file, supervisor, child, router, node, dependency, loop",
  )
  .action(async (name, own) => (await import("./view/chart.ts")).chart(name, all(own)));
printing("call <tool> [json]", "call a tool, and print its result as JSON")
  .option("--session <id>", "whose state it sees, in a plugin with state for each session")
  .option("--owner <name>", "whom the call is made for")
  .option("--approved", "let it run even if it needs approval")
  .action(async (tool, json, own) => (await system()).call(tool, json ?? "{}", all(own)));
printing("mount <name> [file]", "add a plugin: a file, a config entry as JSON, or the config's own")
  .option("--parent <name>", "unmount it whenever this plugin is unmounted")
  .action(async (name, file, own) => (await assembly()).mount(name, file, all(own)));
printing("swap <name> [file]", "replace a plugin's code, keeping its state and its calls").action(
  async (name, file, own) => (await assembly()).swap(name, file, all(own)),
);
printing("unmount <name>", "remove a plugin, and reverse what mounting it did")
  .option("--force", "remove it even if something cannot be reversed")
  .action(async (name, own) => (await assembly()).unmount(name, all(own)));
printing("drill [prompts...]", "kill and freeze a system as it works, and check that it recovers")
  .option("--list", "list the named drills, which run as `logos drill NAME`")
  .option("--steps <file>", "play this JSON list of prompts, events, approvals and so on")
  .option(
    "--kill <fault>",
    "TARGET[+TARGET][@POINT[:TOOL][#N][.K][+MSms]], or none; may be repeated",
    gather,
  )
  .option("--freeze <fault>", "the same, with SIGSTOP", gather)
  .option("--random <n>", "make this many random faults, in as many sessions as that takes")
  .option("--seed <n>", "for --random (default: a new one)")
  .option("--sessions <n>", "how many run at once (default: 1)")
  .option("--script <file>", "stand in for the model with this script")
  .option("--check <file>", "your own check of the world: a function that throws if it is wrong")
  .option("--reset <file>", "a function that resets the world, so that a failure can be shrunk")
  .option("--allow-outward", "run outward tools, and without --steps approve every call that asks")
  .addHelpText(
    "after",
    `\nTargets: ${targetNames.join(", ")}, or a plugin\nPoints: ${failpointNames.join(", ")}`,
  )
  .action(async (prompts, own) => (await import("./testing/drill.ts")).drill(prompts, all(own)));
printing("check [file]", "test what a plugin's tools declare, or with no file the whole config")
  .option("--seed <n>", "make the same calls as an earlier check (default: a new one)")
  .option("--cases <n>", "how many for each claim (default: 20, and 200 of the whole system)")
  .option("--from <folder>", "start each case with a copy of this folder's files")
  .option("--env <name=value>", "a variable for the plugin; may be repeated", gather)
  .option("--approved", "run the tools that need approval")
  .option("--allow-outward", "run the outward tools that have a reconcile, to test it")
  .option(
    "--prompt <text>",
    "with no file: a prompt for the config's script; may be repeated",
    gather,
  )
  .option("--check <file>", "with no file: your own invariant, as a drill's check is written")
  .option("--save <file>", "with no file: write a failure's steps here, for a drill")
  .addHelpText("after", "\nThe built-in plugins are checked by name: files, mounts")
  .action(async (file, own) => (await import("./testing/check.ts")).check(file, all(own)));
printing("mcp", "offer the mounted tools to an MCP client, on stdio")
  .option("--http", "serve Streamable HTTP on loopback instead, and print its address and token")
  .option("--port <n>", "for --http (default: a free one)")
  .option(
    "--agent <name>",
    "offer this agent as ask_NAME, and no other tools; may be repeated",
    gather,
  )
  .option("--owner <name>", "on stdio: whom the client's sessions are for")
  .option(
    "--session <id>",
    "record every call in this session (default: a new one for each client)",
  )
  .action(async (own) => (await import("./system/mcp.ts")).mcp({ ...all(own), version }));
command("login <server> [json]", "sign in to an MCP server, by its name or with mount's JSON")
  .option("--no-browser", "only print the address to open")
  .option("--timeout <seconds>", "how long to wait for the redirect (default: 300)")
  .action(async (server, json, own) => (await signIns()).login(server, json, all(own)));
command("logout <server>", "delete the sign-in to an MCP server").action(async (server, own) =>
  (await signIns()).logout(server, all(own)),
);
command("schema", "print the JSON Schema of the config, for editors").action(async () =>
  print(JSON.stringify((await import("../config/schema.ts")).configJsonSchema(), null, 2)),
);
printing("sessions", "list the sessions, oldest first")
  .option("--search <words>", "only those in which all of these words were said")
  .option("--state <states>", "only those in one of these states, such as waiting,held")
  .option("--owner <name>", "only this owner's")
  .option("--agent <name>", "only those in which this agent is active")
  .option("--parent <id>", "only this session's sub-agents")
  .option("--no-parent", "leave out sub-agents")
  .option("--since <time>", "only those last changed at this time or later, in UTC")
  .option("--before <time>", "only those last changed before this time, in UTC")
  .option("--limit <n>", "list one page of this many, newest first")
  .option("--cursor <next>", "list the page after the one that gave this cursor")
  .action(async (own) => (await import("./sessions/list.ts")).sessions(all(own)));
printing("fork <id>", "copy a session as a new one, and print its id")
  .option("--at <n>", "copy only up to this position in `logos log`")
  .option("--as <id>", "the new session's id (default: a new one)")
  .action(async (id, own) => (await sessions()).fork(id, all(own)));
printing("rm <id>", "delete a session's transcript, and its sub-agents'")
  .option("--force", "even if it is damaged, or has work or a timer ahead")
  .action(async (id, own) => (await sessions()).remove(id, all(own)));
printing("erase [id...]", "delete every trace of sessions and their sub-agents, even removed ones")
  .option("--owner <name>", "in place of ids: all of this owner's sessions, calls and state")
  .option("--force", "even if one is damaged, or has work or a timer ahead")
  .action(async (ids, own) => (await import("./data/forget.ts")).erase(ids, all(own)));
printing("gc", "apply the config's retention now")
  .option("--dry-run", "only say what would go")
  .action(async (own) => (await import("./data/forget.ts")).gc(all(own)));
printing("log <id>", "print a session's transcript")
  .option("--steps", "add each step's transitions, and its changes to the context")
  .action(async (id, own) => (await transcripts()).log(id, all(own)));
printing("events", "print what has happened on the bus")
  .option("--follow", "keep printing, until Ctrl-C")
  .option("--table", "print the routing table that the events add up to")
  .action(async (own) => (await import("./view/events.ts")).events(all(own)));
printing("verify [id]", "check one session's transcript, or all, and say how to mend any damage")
  .option("--repair", "make the repairs that are safe, and rebuild the index")
  .action(async (id, own) => (await transcripts()).verifyTranscripts(id, all(own)));
command("export <id>", "print a session with its large values, as a file that import takes")
  .option("--out <file>", "write it to this file instead")
  .action(async (id, own) => (await import("./data/export.ts")).exportSession(id, all(own)));
printing("import <file>", "restore a transcript from its .jsonl mirror, or from an export")
  .option("--replace", "take the place of a damaged one, and accept the loss of its later entries")
  .option("--as <name>", "give it another name")
  .action(async (file, own) => (await transcripts()).importFile(file, all(own)));
printing(
  "backup <folder>",
  "copy all sessions and plugins as of one instant, even while they run",
).action(async (folder, own) => (await import("./data/backup.ts")).backup(folder, all(own)));
printing(
  "restore <folder>",
  "make this home from a backup, with its unfinished work on hold",
).action(async (folder, own) => (await import("./data/backup.ts")).restore(folder, all(own)));
printing("move", "move this home's transcripts into the config's cluster").action(async (own) =>
  (await import("./data/move.ts")).move(all(own)),
);
