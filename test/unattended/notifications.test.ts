import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { Webhook } from "standardwebhooks";
import { expect, onTestFinished, test } from "vitest";
import { deployment, machine } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { hasNats } from "../support/nats.ts";
import { callingModel, callsPrompt, failure, kill, project } from "../support/project.ts";
import { tracesOf } from "../support/traces-of.ts";
import { startWorld } from "../support/world.ts";

const secret = `whsec_${Buffer.from("the receiver's secret").toString("base64")}`;

/** Starts a receiver that answers with `statusFor` the notification, or never if that is 0. */
async function startReceiver() {
  const server = createServer(async (request, response) => {
    const body = await text(request).catch(() => {});
    if (!body) return;
    const { type, data } = new Webhook(secret).verify(body, request.headers);
    const status = receiver.statusFor(data);
    receiver.attempts.push({ id: request.headers["webhook-id"], type, data, body, status });
    if (status) response.writeHead(status, { location: "/elsewhere" }).end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  const receiver = {
    config: { url: `http://127.0.0.1:${server.address().port}/hook`, secretEnv: "NOTIFY_SECRET" },
    statusFor: () => 204,
    attempts: [],
    /** The distinct notifications of a session that were taken. */
    taken: (session) => [
      ...new Map(
        receiver.attempts
          .filter(({ status, data }) => status === 204 && data.session === session)
          .map(({ id, type, data }) => [
            id,
            [type, data.tool ?? data.code ?? data.plugin].join(" ").trim(),
          ]),
      ).values(),
    ],
  };
  return receiver;
}

async function notifyingProject(config = {}, dotEnv = `NOTIFY_SECRET=${secret}`) {
  const [world, receiver] = [await startWorld(), await startReceiver()];
  const app = project(
    {
      model: callingModel,
      plugins: { effects: world.plugin() },
      notifications: receiver.config,
      ...config,
    },
    { ".env": dotEnv },
  );
  return { world, receiver, app };
}

test("each type is sent, with the same id after a kill, and with nothing that a user wrote", async () => {
  const { world, receiver, app } = await notifyingProject({
    approval: { send: true },
    unknownOutcomes: "wait",
  });
  const logos = await app.start();
  const session = await logos.createSession({ id: "s", owner: "ann" });
  receiver.statusFor = () => 0;
  await session.submit(callsPrompt(["send", { hold: true, word: "confidential" }]));
  await expect.poll(() => receiver.attempts).toHaveLength(1);
  receiver.statusFor = () => 204;
  await kill(app.pidOf("observer"));
  await expect.poll(() => receiver.attempts).toHaveLength(2);
  const [unanswered, again] = receiver.attempts;
  expect([again.id, again.body]).toEqual([unanswered.id, unanswered.body]);
  const [{ seq }] = app.entries("s", "tool.call");
  expect(again.data).toEqual({ session: "s", owner: "ann", seq, tool: "send" });

  const turn = failure(session.approve({ seq }));
  await world.run(1);
  await kill(app.pidOf("effects"));
  await expect.poll(() => receiver.taken("s")).toHaveLength(2);
  await session.cancel();
  await turn;
  await session.prompt(callsPrompt(["bump", { fail: true }]));
  await session.fork({ as: "copy" });
  await logos.session("copy").prompt(callsPrompt());
  await expect.poll(() => receiver.taken("copy")).toEqual(["turn.ended"]);
  await expect
    .poll(() => receiver.taken("s"))
    .toEqual([
      "approval.requested send",
      "outcome.unknown send",
      "turn.failed cancelled",
      "call.failed bump",
      "turn.ended",
    ]);
  expect(JSON.stringify(receiver.attempts)).not.toContain("confidential");
  expect(tracesOf(app.home, secret)).toEqual([]);
});

test("a refused notification holds back only its own session, is a warning, and outlasts a stop", async () => {
  const { receiver, app } = await notifyingProject();
  const logos = await app.start();
  receiver.statusFor = ({ session }) => (session === "refused" ? 307 : 204);
  for (const id of ["refused", "refused", "other"]) await logos.session(id).prompt(callsPrompt());
  await expect.poll(() => receiver.taken("other")).toEqual(["turn.ended"]);
  await expect
    .poll(async () => (await app.row("observer")).warnings)
    .toEqual([expect.stringMatching(/could not deliver its notifications .*HTTP 307/)]);
  await logos.close();
  const refused = receiver.attempts.filter(({ status }) => status === 307);
  expect(new Set(refused.map(({ id }) => id)).size).toBe(1);

  receiver.statusFor = () => 204;
  await app.start();
  await expect.poll(() => receiver.taken("refused")).toEqual(["turn.ended", "turn.ended"]);
});

test("a missing secret loses nothing, and a plugin that is given up on is notified once", async () => {
  const { receiver, app } = await notifyingProject({ supervision: { maxRestarts: 0 } }, "");
  const first = await app.logos("run", "--session", "s", callsPrompt());
  expect(first.stderr).toContain("sends no notifications: NOTIFY_SECRET is not set.");

  app.write(".env", `NOTIFY_SECRET=${secret}`);
  const logos = await app.start();
  await expect.poll(() => receiver.taken("s")).toEqual(["turn.ended"]);
  await kill(app.pidOf("effects"));
  await expect.poll(() => receiver.taken(undefined)).toEqual(["plugin.failed effects"]);
  await kill(app.pidOf("supervisor"));
  await logos.session("t").prompt(callsPrompt());
  await logos.close();
  expect(receiver.taken(undefined)).toHaveLength(1);
});

test.runIf(long && hasNats)("on a cluster, they go on when the observer is killed", async () => {
  const receiver = await startReceiver();
  const cluster = await deployment();
  const [a, b] = ["a", "b"].map((name) =>
    machine(
      name,
      cluster,
      { notifications: receiver.config },
      { ".env": `NOTIFY_SECRET=${secret}` },
    ),
  );
  const [onA, onB] = [await a.connect(), await b.connect()];
  await onA.session("s").prompt("[]");
  await expect.poll(() => receiver.taken("s")).toHaveLength(1);
  await a.kill("observer");
  await onB.session("s").prompt("[]");
  await expect.poll(() => receiver.taken("s")).toEqual(["turn.ended", "turn.ended"]);
});
