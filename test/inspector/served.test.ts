// The visualizer at `/inspect/` of `logos serve`.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { request } from "node:http";
import { connect } from "node:net";
import { createServer } from "node:tls";
import { SignJWT } from "jose";
import { expect, onTestFinished, test } from "vitest";
import WebSocket from "ws";
import { serve } from "../server/serving.ts";
import { keyOf, newSession, order, png, sharedShop, shopServer } from "../server/shop.ts";
import { inBrowser, inspect, open, statusOf } from "../support/browser.ts";
import { long } from "../support/long.ts";
import { project } from "../support/project.ts";
import { tableOf } from "../support/raw-node.ts";

const oddKey = `a+b&c="><script>'#%0123456789`;
const jwt = { secret: "s".repeat(32), issuer: "us", audience: "logos", rolesClaim: "roles" };
const keys = { ...shopServer.auth.keys, olga: { key: oddKey, roles: ["operator"] } };
const shop = sharedShop(
  {
    server: {
      ...shopServer,
      auth: { keys, jwt, module: "auth.mjs" },
      hosts: ["logos.example"],
      origins: ["https://shop.example"],
    },
  },
  {
    "auth.mjs": `export default ({ headers }) => headers.get("cookie") === "who=cleo" && { owner: "cleo", roles: ["operator"] };`,
  },
);

const inspectors = async (app) =>
  (await tableOf(app)).nodes.filter(({ id }) => id.startsWith("inspector:"));

async function openSocket(url) {
  const socket = new WebSocket(url.replace("http", "ws"));
  await once(socket, "open");
  return socket;
}

/** Has Ann send a picture, in a turn that then awaits approval. */
async function askForRefund({ ann, app }) {
  const path = await newSession(ann);
  const parts = [
    { type: "text", text: order([["refund"]]) },
    { type: "file", data: png },
  ];
  await ann.post(`${path}/prompts`, { parts });
  const id = path.split("/").at(-1);
  const [{ seq, files }] = app.entries(id, "prompt");
  return { id, file: `file?session=${id}&seq=${seq}&id=${files[0].id}&` };
}

test("only an operator gets the page, a file or the socket, and only from the server's own origin", async () => {
  const { app, server, ann } = await shop();
  const { file } = await askForRefund({ ann, app });
  const targets = [["?"], ["app.js?"], [file], ["?", true]];
  const expectStatus = async (status, token, headers = {}) => {
    for (const [path, upgrade] of targets) {
      const url = `${server.url}/inspect/${path}token=${token}`;
      expect(await statusOf(url, headers, upgrade), url).toBe(
        status === 200 && upgrade ? 101 : status,
      );
    }
  };
  await expectStatus(401, "");
  await expectStatus(401, "wrong", { cookie: "who=nobody" });
  for (const name of ["ann", "desk", "prometheus"]) await expectStatus(403, keyOf(name));
  await expectStatus(403, keyOf("ops"), { host: "rebound.example" });
  await expectStatus(403, "", { cookie: "who=cleo", origin: "https://shop.example" });
  expect(await inspectors(app)).toEqual([]);

  await expectStatus(200, keyOf("ops"));
  await expectStatus(200, "", { authorization: `Bearer ${keyOf("ops")}` });
  await expectStatus(200, "", {
    cookie: "who=cleo",
    host: "logos.example",
    origin: "https://logos.example",
  });
  await expect.poll(() => inspectors(app)).toHaveLength(1);
  expect(existsSync(app.path(".logos/inspector"))).toBe(false);
  expect(await statusOf(`${server.url}/v1/sessions?token=${keyOf("ops")}`)).toBe(401);
  await expect
    .poll(() => server.log)
    .toContainEqual(
      expect.objectContaining({ route: "inspect", path: "/inspect/", status: 101, owner: "cleo" }),
    );
  expect(JSON.stringify(server.log)).not.toContain(keyOf("ops"));
});

test("an offer of another protocol is an ordinary request", async () => {
  const { server } = await shop();
  const headers = {
    connection: "Upgrade",
    upgrade: "h2c",
    authorization: `Bearer ${keyOf("ann")}`,
  };
  const sent = request(`${server.url}/v1/sessions`, { method: "POST", headers }).end(
    '{ "id": "h2c" }',
  );
  const [response] = await once(sent, "response");
  expect([response.statusCode, (await response.toArray()).join("")]).toEqual([
    201,
    expect.stringContaining('"h2c-'),
  ]);
});

test("a socket is closed when its token expires", async () => {
  const { server } = await shop();
  const token = await new SignJWT({
    sub: "jo",
    iss: jwt.issuer,
    aud: jwt.audience,
    roles: ["operator"],
  })
    .setProtectedHeader({ alg: "HS256" })
    .setExpirationTime("2s")
    .sign(Buffer.from(jwt.secret));
  await once(await openSocket(`${server.url}/inspect/?token=${token}`), "close");
  await expect
    .poll(() => server.log.find(({ owner }) => owner === "jo"))
    .toMatchObject({ status: 101, code: "unauthorized" });
});

if (long)
  inBrowser("an operator sees a file and approves a call, under their own name", async () => {
    const { app, server, ann, world } = await shop();
    const { id } = await askForRefund({ ann, app });
    const page = await open(
      `${server.url}/inspect?${new URLSearchParams({ token: oddKey })}`,
      `#/sessions/${id}`,
    );
    await expect
      .poll(() => page.locator(".picture img").evaluate((image) => image.naturalWidth))
      .toBe(1);
    await page.button("Approve").click();
    await world.run(1);
    await expect
      .poll(() => app.entries(id).filter((entry) => "by" in entry))
      .toMatchObject([{ by: "olga" }]);
  });

if (long)
  inBrowser("it works by a cookie, behind a proxy that has TLS", async () => {
    const { app, server, ann } = await shop();
    const { id } = await askForRefund({ ann, app });
    const flags =
      "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout tls.key -out tls.crt";
    execFileSync("openssl", flags.split(" "), { cwd: app.folder, stdio: "ignore" });
    const proxy = createServer({ key: app.read("tls.key"), cert: app.read("tls.crt") }, (outer) => {
      const inner = connect(Number(new URL(server.url).port), "127.0.0.1").on("error", () => {});
      outer
        .on("error", () => {})
        .pipe(inner)
        .pipe(outer);
    });
    await once(proxy.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void proxy.close());
    const cookies = [{ name: "who", value: "cleo", domain: "127.0.0.1", path: "/", secure: true }];
    const page = await open(
      `https://127.0.0.1:${proxy.address().port}/inspect`,
      `#/sessions/${id}`,
      {
        ignoreHTTPSErrors: true,
        storageState: { cookies },
      },
    );
    await expect
      .poll(() => page.locator(".picture img").evaluate((image) => image.naturalWidth))
      .toBe(1);
  });

test("with no auth it prints the address, leaves `logos inspect` alone, and closes its sockets at a drain", async () => {
  const app = project({});
  const server = await serve(app);
  const [url] = /http\S+/.exec(await server.command.waitForOutput("stderr", server.token));
  const beside = await inspect(app);
  const record = app.read(".logos/inspector");
  const [served, local] = await Promise.all([url, beside.url].map(openSocket));
  const closed = once(served, "close");
  expect(await server.stop()).toBe(0);
  await closed;
  expect(server.log.at(-1)).toMatchObject({ status: 101, code: "stopping" });
  expect([local.readyState, app.read(".logos/inspector")]).toEqual([WebSocket.OPEN, record]);
});
