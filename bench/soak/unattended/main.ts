// A schedule fires every second and webhooks are sent twice each, while a process is killed every second.
// Each slot and each delivery must be paid exactly once, and each turn's end must be notified.
import { randomBytes, randomInt } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { Command, Option } from "commander";
import { Webhook } from "standardwebhooks";
import { messageOf } from "../../../protocol/errors.ts";
import { natsServer } from "../../nats.ts";
import { natsProxy } from "../../nats-proxy.ts";
import { quantile } from "../../suite/timing.ts";
import { inRandomRounds, seededDraws } from "../random-kills.ts";
import { checkLedger } from "./ledger.ts";
import { Machine } from "./machine.ts";

const { seconds, seed, cluster, without } = new Command("soak:unattended")
  .option("--seconds <n>", "how long the kills go on", Number, 1800)
  .option("--seed <n>", "orders the kills; default: a new one", Number, randomInt(1_000_000))
  .option("--cluster", "runs two machines, and keeps cutting off the one that leads")
  .addOption(
    new Option("--without <what>", "drops this, so that the checks fail").choices(["reconcile"]),
  )
  .parse()
  .opts<{ seconds: number; seed: number; cluster?: boolean; without?: string }>();

/** By default a machine stops if its supervisor is away for 4 s, and on busy cores a start can take longer. */
const silenceMs = 15_000;
const cutEveryMs = 90_000;
const cutForMs = 30_000;
/** What is not paid or notified this long after the last kill counts as lost. */
const patienceMs = 300_000;
const targets = [
  "server",
  "worker",
  "bank",
  "model",
  "router",
  "observer",
  "supervisor",
  ...(cluster ? ["leader"] : []),
];

const folder = mkdtempSync(join(tmpdir(), "logos-soak-"));
const ledger = join(folder, "ledger");
for (const file of [ledger, join(folder, "questions")]) writeFileSync(file, "");
console.error(`Seed ${seed}. The project is in ${folder}.`);
const secret = `whsec_${randomBytes(32).toString("base64")}`;
const signer = new Webhook(secret);
const below = seededDraws(seed);
const kills = Object.fromEntries(targets.map((target) => [target, 0]));
const deliveries: string[] = [];
const violations: string[] = [];
/** The ids under which each session's end was notified. */
const notified = new Map<string, Set<string>>();
const over = new AbortController();
process.once("SIGINT", () => over.abort());
const pause = (ms: number): Promise<boolean> =>
  sleep(ms, true, { signal: over.signal }).catch(() => false);
let cuts = 0;

const receiver = createServer(async (request, response) => {
  const body = await text(request).catch(() => "");
  if (!body) return;
  const headers = request.headers as Record<string, string>;
  const { type, data } = signer.verify(body, headers) as {
    type: string;
    data: { session: string };
  };
  if (type !== "turn.ended") violations.push(`A notification says: ${body}`);
  else
    notified.set(
      data.session,
      (notified.get(data.session) ?? new Set()).add(String(headers["webhook-id"])),
    );
  response.end();
});
await once(receiver.listen(0, "127.0.0.1"), "listening");

const config = {
  model: { provider: "scripted", script: "./script.ts" },
  plugins: { bank: { path: "./bank.ts", env: { WITHOUT: without ?? "" } } },
  schedules: {
    tick: { cron: "* * * * * *", prompt: "Pay slot={{slot}}", missed: "all", maxMissed: 1000 },
  },
  webhooks: { orders: { secretEnv: "SECRET" } },
  notifications: {
    url: `http://127.0.0.1:${(receiver.address() as AddressInfo).port}`,
    secretEnv: "SECRET",
  },
};
const nats = cluster ? await natsServer() : undefined;
const machines = new Map<string, Machine>();
for (const name of nats ? ["a", "b"] : ["a"]) {
  const proxy = nats && (await natsProxy([nats]));
  const joining = proxy && { nats: proxy.urls, machine: name, silenceMs };
  machines.set(
    name,
    new Machine(join(folder, name), { ...config, cluster: joining }, secret, proxy),
  );
}
const first = machines.get("a") as Machine;

/** Sends a delivery to any server until one takes it, as a webhook's sender does. */
async function deliver(reference: string): Promise<void> {
  const body = JSON.stringify({ reference });
  let last = "no server listens";
  for (const limit = Date.now() + patienceMs; Date.now() < limit; await sleep(500)) {
    const url = [...machines.values()][randomInt(machines.size)]?.url;
    const now = new Date();
    const headers = {
      "webhook-id": reference,
      "webhook-timestamp": String(Math.floor(now.getTime() / 1000)),
      "webhook-signature": signer.sign(reference, now, body),
    };
    if (!url) continue;
    try {
      const signal = AbortSignal.timeout(15_000);
      const response = await fetch(`${url}/v1/webhooks/orders`, {
        method: "POST",
        body,
        headers,
        signal,
      });
      last = await response.text();
      if (response.ok) return;
    } catch (error) {
      last = messageOf(error);
    }
  }
  violations.push(`${reference} was never taken: ${last}`);
}

async function keepDelivering(): Promise<void> {
  const sending: Promise<void>[] = [];
  while (await pause(1000)) {
    const reference = `delivery=${deliveries.length}`;
    deliveries.push(reference);
    // The copy comes at the same moment, or some seconds later.
    sending.push(
      deliver(reference),
      sleep(3000 * randomInt(2)).then(() => deliver(reference)),
    );
  }
  await Promise.all(sending);
}

async function keepKilling(): Promise<void> {
  const nextTarget = inRandomRounds(targets, below);
  for (let nth = 1; nth <= seconds && (await pause(1000)); nth += 1) {
    const all = [...machines.values()];
    // A kind that has no process just now is passed over, so that every second has its kill. In a
    // cluster that would kill the supervisors nearly every second of an election, which could then never end.
    for (let tries = cluster ? 1 : targets.length; tries > 0; tries -= 1) {
      const target = nextTarget();
      const inOrder = below(2) === 0 ? all : all.toReversed();
      if (!inOrder.some((machine) => machine.kill(target, below))) continue;
      kills[target] = (kills[target] ?? 0) + 1;
      break;
    }
    if (nth % 60 === 0)
      console.error(`${nth} s: ${notified.size} turns have ended, ${violations.length} violations`);
  }
  over.abort();
}

async function keepCuttingOffLeader(): Promise<void> {
  const leads = ({ home }: Machine): boolean =>
    !!home.record()?.children.some(({ tasks }) => tasks.some(({ id }) => id === "supervisor"));
  while (cluster && (await pause(cutEveryMs - cutForMs))) {
    while (![...machines.values()].some(leads) && (await pause(100)));
    const proxy = [...machines.values()].find(leads)?.proxy;
    if (!proxy) return;
    proxy.cut();
    cuts += 1;
    await pause(cutForMs);
    proxy.restore();
  }
}

for (const machine of machines.values()) await machine.start();
const from = Date.now();
let to = from;
over.signal.addEventListener("abort", () => {
  to = Date.now();
});
await Promise.all([keepKilling(), keepDelivering(), keepCuttingOffLeader()]);
const check = () => checkLedger(ledger, { from, to, deliveries });
const limit = Date.now() + (without ? 20_000 : patienceMs);
while (check().violations.length > 0 && Date.now() < limit) await sleep(1000);
await first.logos("schedules", "pause", "tick");
while (notified.size < check().payments && Date.now() < limit) await sleep(1000);
await first
  .logos("health")
  .catch((error) => violations.push(`It is not well at the end: ${error.stdout}`));
await first
  .logos("verify")
  .catch((error) => violations.push(`It does not verify: ${error.stdout}${error.stderr}`));
for (const machine of machines.values()) await machine.stop();
for (const { proxy } of machines.values()) proxy?.close();
await nats?.kill();
receiver.close().closeAllConnections();

const { payments, slotDelaysMs, violations: ofLedger } = check();
violations.push(...ofLedger);
if (notified.size < payments)
  violations.push(`Only ${notified.size} of ${payments} turns were notified.`);
for (const [session, { size }] of notified)
  if (size > 1) violations.push(`The end of ${session} was notified under ${size} ids.`);
for (const target of targets.filter((each) => !kills[each] && seconds >= 60))
  violations.push(`No ${target} was ever killed.`);
const answers = readFileSync(join(folder, "questions"), "utf8").split("\n");
console.table(kills);
console.table({
  seed,
  "cuts of the leader's machine": cuts,
  slots: slotDelaysMs.length,
  deliveries: deliveries.length,
  "reconciled as paid": answers.filter((each) => each === "true").length,
  "reconciled as not paid": answers.filter((each) => each === "false").length,
  "median from slot to payment, ms": Math.round(quantile(slotDelaysMs, 0.5)),
  "longest from slot to payment, ms": Math.round(quantile(slotDelaysMs, 1)),
});
if (violations.length === 0) {
  console.log(
    "Each slot and each delivery was paid exactly once, and each turn's end was notified.",
  );
  rmSync(folder, { recursive: true });
} else {
  console.log(`${violations.length} violations:\n${violations.slice(0, 20).join("\n")}`);
  process.exitCode = 1;
}
