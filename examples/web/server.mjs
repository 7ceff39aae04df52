// Serves the page, and mounts Logos's HTTP API at /agent. Run it with `npm start`, and set PORT to move it.
import { randomUUID } from "node:crypto";
import { readdir, readFile } from "node:fs/promises";
import { serve } from "@hono/node-server";
import { build } from "esbuild";
import { Hono } from "hono";
import { getCookie, setCookie } from "hono/cookie";
import { start } from "logos-harness";
import { createHandler } from "logos-harness/server";

const hosts = ["127.0.0.1", "localhost"];

/**
 * DEMO ONLY: this believes whatever the cookie says, which is why the server listens only on loopback.
 * Put your own sign-in here. Each owner sees only their own chats.
 * @type {import("logos-harness/server").Authenticate}
 */
function authenticate(request) {
  const owner = /(?:^|; )demo_user=([\w-]+)/.exec(request.headers.get("cookie") ?? "")?.[1];
  return owner ? { owner } : undefined;
}

const [logos, bundle] = await Promise.all([
  start("logos.json"),
  build({ entryPoints: ["page/app.tsx"], bundle: true, minify: true, write: false }),
]);

const handler = createHandler(logos, {
  authenticate,
  hosts,
  basePath: "/agent",
  // By default nobody approves calls in their own chat. Here the mail is the user's own, so they may.
  roles: { user: ["rewind", "approve"] },
  log: ({ method, route, status, error }) => error && console.error(method, route, status, error),
});

const app = new Hono();
app.all("/agent/*", (c) => handler.fetch(c.req.raw));
// The handler checks Host for its own routes. This keeps other sites from those below.
app.use(async (c, next) => (hosts.includes(new URL(c.req.url).hostname) ? next() : c.notFound()));
app.get("/", async (c) => {
  const user = getCookie(c, "demo_user") ?? randomUUID();
  setCookie(c, "demo_user", user, { httpOnly: true, sameSite: "Lax", maxAge: 30 * 86_400 });
  return c.html(await readFile("page/index.html", "utf8"));
});
app.get("/app.js", (c) =>
  c.body(bundle.outputFiles[0]?.text ?? "", 200, { "content-type": "text/javascript" }),
);
app.get("/style.css", async (c) =>
  c.body(await readFile("page/style.css", "utf8"), 200, { "content-type": "text/css" }),
);
// All the users of this demo share one workspace.
app.get("/files", async (c) => c.json(await readdir("workspace", { recursive: true })));

serve(
  { fetch: app.fetch, hostname: "127.0.0.1", port: Number(process.env.PORT ?? 3000) },
  ({ port }) => console.log(`Open http://127.0.0.1:${port}`),
);
