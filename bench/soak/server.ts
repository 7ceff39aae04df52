// Clients of two servers on one home run turns and follow their events, while one process after another is
// killed. No turn may be lost or repeated, no payment made twice, and no stream may have a gap or a repeat.
import { randomInt } from "node:crypto";
import { cpSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { Command, Option } from "commander";
import { type Client, createClient, type RemoteSession } from "logos-harness/client";
import { messageOf } from "../../protocol/errors.ts";
import { Home } from "../../supervision/local/home.ts";
import { keyOf, type Served, serveIn, serverFor } from "../suite/served.ts";
import { listOf, quantile } from "../suite/timing.ts";
import { inRandomRounds, killIn, seededDraws } from "./random-kills.ts";
import { checkLedger, checkMirrors, markOf, type Violation, type Visit } from "./server-checks.ts";

const { clients, seconds, seed, without } = new Command("soak:server")
  .option("--clients <n>", "how many run at once", Number, 200)
  .option("--seconds <n>", "how long the kills go on", Number, 600)
  .option("--seed <n>", "orders the kills; default: a new one", Number, randomInt(1_000_000))
  .addOption(
    new Option("--without <what>", "drops this from each request, so that the checks fail").choices(
      ["keys", "positions"],
    ),
  )
  .parse()
  .opts<{ clients: number; seconds: number; seed: number; without?: string }>();

const killEveryMs = 2000;
const turnsPerSession = 10;
/** A turn, or the rest of a stream, that takes longer than this counts as lost. */
const patienceMs = 180_000;
const targets = ["server", "worker", "bank", "model", "router", "supervisor"];

const owners = listOf(clients, (nth) => `owner${nth}`);
const folder = mkdtempSync(join(tmpdir(), "logos-soak-"));
const home = new Home(join(folder, ".logos"));
cpSync(fileURLToPath(new URL("served", import.meta.url)), folder, { recursive: true });
writeFileSync(join(folder, "ledger"), "");
writeFileSync(
  join(folder, "logos.json"),
  JSON.stringify({
    model: { provider: "scripted", script: "./script.ts" },
    plugins: { bank: "./bank.ts" },
    server: serverFor(owners),
  }),
);
console.error(`Seed ${seed}. The project is in ${folder}.`);

const below = seededDraws(seed);

const violations: Violation[] = [];
const visits: Visit[] = [];
const turnsMs: number[] = [];
const kills = Object.fromEntries(targets.map((target) => [target, 0]));
const attempts = { prompts: 0, streams: 0 };
/** The servers that listen, with their addresses. */
const listening = new Map<Served, string>();
let isOver = false;
let isStopping = false;
process.once("SIGINT", () => {
  isOver = true;
});

/** Starts a server, and another each time that it is killed. */
async function keepServing(): Promise<void> {
  while (!isStopping) {
    const server = serveIn(folder);
    const url = await server.url;
    if (isStopping) server.child.kill("SIGTERM");
    else if (url) listening.set(server, url);
    const end = await server.ended;
    listening.delete(server);
    if (end === "SIGKILL" || isStopping) continue;
    violations.push({ kind: "process", text: `A server ended by itself, with ${end}.` });
    isOver = true;
    return;
  }
}

/** Sends each attempt to either server, as a load balancer would. */
const balanced: typeof fetch = async (given, init) => {
  const urls = [...listening.values()];
  if (urls.length === 0) throw new Error("no server listens");
  const url = new URL(String(given), urls[randomInt(urls.length)]);
  const headers = new Headers(init?.headers);
  if (without === "keys") headers.delete("idempotency-key");
  if (without === "positions") url.searchParams.delete("after");
  if (url.pathname.endsWith("/prompts")) attempts.prompts += 1;
  if (url.pathname.endsWith("/events")) attempts.streams += 1;
  return fetch(url, { ...init, headers });
};

/** Notes each event, until the end of the turn whose prompt is marked as the last. */
async function follow(session: RemoteSession, visit: Visit, signal: AbortSignal): Promise<void> {
  let isLast = false;
  for await (const event of session.events({ signal })) {
    visit.events.push(markOf(event));
    if (event.type === "prompt") isLast = event.text.endsWith("last");
    if (event.type === "end" && isLast) return;
  }
}

async function runSession(client: Client, name: string): Promise<void> {
  const session = await client.createSession();
  const visit: Visit = { id: session.id, turns: [], events: [] };
  visits.push(visit);
  const stop = new AbortController();
  const following = follow(session, visit, stop.signal).catch((error) =>
    violations.push({ kind: "stream", text: `The stream of ${name} failed: ${messageOf(error)}` }),
  );
  try {
    for (let nth = 1, isLast = false; !isLast; nth += 1) {
      isLast = isOver || nth === turnsPerSession;
      const turn: Visit["turns"][number] = { prompt: `${name} turn ${isLast ? "last" : nth}` };
      visit.turns.push(turn);
      const [begun, signal] = [performance.now(), AbortSignal.timeout(patienceMs)];
      turn.reply = (await session.prompt(turn.prompt, { signal })).text;
      turnsMs.push(performance.now() - begun);
    }
    await Promise.race([following, sleep(patienceMs, undefined, { ref: false })]);
  } finally {
    stop.abort();
  }
}

async function keepBusy(owner: string): Promise<void> {
  // A prompt has no answer until its turn ends. While turns are slow, its client cannot tell servers
  // that keep dying from none, and by default would give up after a minute.
  const client = createClient({
    url: "",
    token: keyOf(owner),
    fetch: balanced,
    retryForMs: patienceMs,
  });
  for (let nth = 1; !isOver; nth += 1) {
    const name = `${owner} session ${nth}`;
    await runSession(client, name).catch((error) =>
      violations.push({ kind: "turn", text: `A request of ${name} failed: ${messageOf(error)}` }),
    );
  }
}

/** Kills one process of this kind, and returns false if there is none just now. */
function kill(target: string): boolean {
  if (target === "server") {
    const server = [...listening.keys()][below(listening.size)];
    return !!server && listening.delete(server) && server.child.kill("SIGKILL");
  }
  return killIn(home, target, below);
}

async function keepKilling(): Promise<void> {
  const nextTarget = inRandomRounds(targets, below);
  for (let nth = 1; nth * killEveryMs <= 1000 * seconds && !isOver; nth += 1) {
    await sleep(killEveryMs);
    const target = nextTarget();
    if (kill(target)) kills[target] = (kills[target] ?? 0) + 1;
    if (nth % 30 === 0) console.error(`${turnsMs.length} turns, ${violations.length} violations`);
  }
  isOver = true;
}

const serving = [keepServing(), keepServing()];
while (listening.size < serving.length && !isOver) await sleep(100);
await Promise.all([keepKilling(), ...owners.map(keepBusy)]);
isStopping = true;
for (const { child } of listening.keys()) child.kill("SIGTERM");
await Promise.all(serving);

const { violations: ofLedger, payments, unknown } = checkLedger(join(folder, "ledger"), visits);
violations.push(...ofLedger, ...checkMirrors(home.path, visits));
if (seconds * 1000 >= 3 * targets.length * killEveryMs)
  for (const target of targets.filter((each) => !kills[each]))
    violations.push({ kind: "process", text: `No ${target} was ever killed.` });

const turns = visits.flatMap((visit) => visit.turns).length;
console.table(kills);
console.table({
  seed,
  sessions: visits.length,
  turns,
  "prompts sent again": attempts.prompts - turns,
  "median turn, ms": Math.round(quantile(turnsMs, 0.5)),
  "longest turn, ms": Math.round(quantile(turnsMs, 1)),
  payments,
  "payments with an unknown outcome": unknown,
  events: visits.reduce((sum, { events }) => sum + events.length, 0),
  "streams resumed": attempts.streams - visits.length,
});
for (const kind of new Set(violations.map(({ kind }) => kind))) {
  const texts = violations.filter((each) => each.kind === kind).map(({ text }) => text);
  console.log(`${texts.length} violations of the kind "${kind}":\n${texts.slice(0, 5).join("\n")}`);
}
if (violations.length === 0) {
  console.log("No turn was lost or repeated, no payment was repeated, and every stream was whole.");
  rmSync(folder, { recursive: true });
} else process.exitCode = 1;
