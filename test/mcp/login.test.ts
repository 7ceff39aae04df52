import { chmodSync, existsSync, statSync } from "node:fs";
import { expect, test } from "vitest";
import { deployment, machine } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { server, textOf } from "../support/mcp.ts";
import { hasNats } from "../support/nats.ts";
import { beginLogin, login, oauthServer } from "../support/oauth-server.ts";
import { callingModel, expectFailure, failure, makeCalls, project } from "../support/project.ts";
import { filesOf } from "../support/traces-of.ts";

/** Returns the files in a project, its home and its backups that have any of these in their bytes. */
function filesWith(app, secrets) {
  return [...filesOf(app.folder)].flatMap(([name, bytes]) =>
    secrets.some((secret) => bytes.includes(secret)) ? name : [],
  );
}

test("a running system picks up a login, and the tokens are in one private file alone", async () => {
  const remote = await oauthServer();
  const app = project({
    model: callingModel,
    mcpServers: { desk: { url: remote.url, oauth: { clientId: "another program's" } } },
    plugins: { files: { builtin: "files", root: "." } },
  });
  const logos = await app.start();
  expect((await app.row("desk")).failure).toContain("`logos login desk`");
  await login(app, "desk");
  const [file] = filesWith(app, remote.issued);
  const { pid } = await app.row("desk");

  // The server quotes the token in a result, and the refresh token in each kind of error.
  const session = logos.session("s");
  const shown = await makeCalls(session, ["desk__quote", {}], ["read_file", { path: file }]);
  expect(JSON.stringify(shown)).toMatch(/Bearer \$\{access_token\}.*Logos's own data/);
  remote.expireAccess();
  remote.isDown = true;
  const whileDown = JSON.stringify(await makeCalls(session, ["desk__mail", {}]));
  expect(whileDown).toMatch(/could not be refreshed for now.*\$\{refresh_token\}.*did not run/);
  remote.isDown = false;
  expect(textOf(await logos.call("desk__mail"))).toBe("mail done");
  remote.revoke();
  await makeCalls(session, ["desk__mail", {}]);
  expect(await failure(logos.call("desk__mail"))).toMatchObject({
    code: "tool_failed",
    message: expect.stringMatching(/has expired.*`logos login desk`, so the call did not run/),
  });

  // A user with no browser pastes the address, and the new sign-in gets a new session.
  const { child, redirect, done } = await beginLogin(app, "desk");
  child.stdin.write(`what?\n ${redirect} \n`);
  expect(await done).toMatchObject({ code: 0, stderr: expect.stringContaining("Paste the whole") });
  remote.methods.length = 0;
  expect(textOf(await logos.call("desk__mail"))).toBe("mail done");
  expect(remote.methods[0]).toBe("initialize");

  expect(await failure(logos.call("desk__admin"))).toMatchObject({
    code: "tool_failed",
    message: expect.stringMatching(/lacks the scope "admin".*`logos login desk`.*did not run/),
  });
  expect((await login(app, "desk")).page.searchParams.get("scope")).toBe("mail admin");
  expect(textOf(await logos.call("desk__admin"))).toBe("admin done");
  expect(remote.runs).toEqual(["quote", "mail", "mail", "admin"]);
  expect((await app.row("desk")).pid).toBe(pid);

  const other = await oauthServer();
  const swap = await failure(logos.swap("desk", { mcp: { url: other.url } }));
  expect([swap.message.includes("answered 401"), other.headers]).toEqual([true, []]);

  expect((await app.logos("export", "s", "--out", "s.export")).code).toBe(0);
  await app.json("backup", "saved");
  expect(filesWith(app, remote.issued)).toEqual([file]);
  expect(statSync(app.path(file)).mode & 0o777).toBe(0o600);

  expect((await app.logos("logout", "desk")).code).toBe(0);
  expect(filesWith(app, remote.issued)).toEqual([]);
  expect((await failure(logos.call("desk__mail"))).message).toContain("`logos login desk`");
  expectFailure(await app.logos("logout", "desk"), 2, /no sign-in to "desk"/);
});

test.runIf(long)("a server that could not be mounted is mounted by its login", async () => {
  const remote = await oauthServer();
  remote.clientSecret = "made-up-client-secret";
  const app = project({}, { ".env": `DESK_SECRET=${remote.clientSecret}` });
  const logos = await app.start();
  const signIn = { clientId: "ours", clientSecretEnv: "DESK_SECRET", issuer: remote.origin };
  const mcp = { url: `${remote.origin}/sse`, type: "sse", signIn, maxRestarts: 0 };
  expect((await failure(logos.mount("desk", { mcp }))).message).toContain("`logos login desk`");
  await login(app, "desk", JSON.stringify({ mcp }));
  remote.expireAccess();
  expect(textOf(await logos.call("desk__mail"))).toBe("mail done");

  // The older transport reports an expired sign-in too, and a mounted server needs no JSON.
  remote.revoke();
  await failure(logos.restart("desk"));
  expect((await app.row("desk")).failure).toMatch(/has expired.*`logos login desk`/);
  await login(app, "desk");
  expect(textOf(await logos.call("desk__mail"))).toBe("mail done");
  const forms = [remote.clientSecret, btoa(`ours:${remote.clientSecret}`)];
  expect(filesWith(app, forms)).toEqual([".env"]);
});

test("client credentials need no login, and are renewed and widened by themselves", async () => {
  const remote = await oauthServer();
  remote.clientSecret = "made-up-client-secret";
  const signIn = { grant: "client_credentials", clientId: "ours", clientSecretEnv: "SECRET" };
  const app = project(
    { mcpServers: { desk: { url: remote.url, signIn } } },
    { ".env": `SECRET=${remote.clientSecret}` },
  );
  const logos = await app.start();
  remote.expireAccess();
  expect(textOf(await logos.call("desk__admin"))).toBe("admin done");
  remote.expireAccess();
  remote.clientSecret = "changed";
  const { message } = await failure(logos.call("desk__mail"));
  expect(message).toMatch(/invalid_client.*\$\{basic_auth\}.*did not run/);
  expect(remote.runs).toEqual(["admin"]);
  expect(filesWith(app, remote.issued)).toEqual([]);
});

test("a login that goes wrong names the cause, and keeps the earlier sign-in", async () => {
  const remote = await oauthServer();
  const { url } = remote;
  const mcpServers = {
    desk: { url },
    local: server(),
    keyed: { url, headers: { authorization: "Bearer x" } },
    pinned: { url, signIn: { issuer: "https://other.example" } },
  };
  const app = project({ mcpServers }, { browser: '#!/bin/sh\necho "$#" "$1" > opened' });
  await login(app, "desk");
  const [file] = filesWith(app, remote.issued);
  const before = app.read(file);
  const refusals = [
    [["dsek"], 1, /no MCP server "dsek". Did you mean "desk"/],
    [["local"], 2, /on stdio/],
    [["keyed"], 2, /"Authorization" header/],
    [["pinned"], 1, /not the "issuer"/],
    [["desk", "--timeout", "soon"], 2, /--timeout/],
    [["x", JSON.stringify({ mcp: { url, signIn: { clientSecret: "a" } } })], 2, /clientSecret/],
  ];
  await Promise.all(
    refusals.map(async ([args, ...expected]) =>
      expectFailure(await app.logos("login", ...args), ...expected),
    ),
  );

  const markup = "<script>\u001b[2J";
  const answers = [
    [{ state: "another" }, /wrong "state"/],
    [{ error: "access_denied", error_description: markup }, /access_denied: <script>\\u001b/],
    [{ iss: "https://other.example" }, /issuer/i],
    [{ code: "made-up-code" }, /invalid_grant/],
  ];
  await Promise.all(
    answers.map(async ([changes, message]) => {
      const { redirect, done } = await beginLogin(app, "desk");
      for (const [key, value] of Object.entries(changes)) redirect.searchParams.set(key, value);
      expect((await fetch(new URL("/favicon.ico", redirect))).status).toBe(404);
      expect(await (await fetch(redirect)).text()).not.toContain("script");
      expectFailure(await done, 1, message);
    }),
  );

  chmodSync(app.path("browser"), 0o755);
  const unanswered = () =>
    app.spawn(["login", "desk", "--timeout", "0.05"], { env: { BROWSER: app.path("browser") } })
      .done;
  remote.metadata = { issuer: `${remote.origin}/another` };
  expectFailure(await unanswered(), 1, /claims another issuer/);
  remote.metadata = { authorization_endpoint: "file:///made-up" };
  expectFailure(await unanswered(), 2, /sign-in page must begin with https/);
  expect(existsSync(app.path("opened"))).toBe(false);
  remote.metadata.authorization_endpoint = `${remote.origin}/authorize;$(true)&`;
  const late = await unanswered();
  expectFailure(late, 1, /No redirect came within 0.05 s/);
  await expect.poll(() => app.read("opened")).toBe(`1 ${late.stdout}`);
  expect(app.read(file)).toBe(before);

  // The files plugin of a system on another home, such as a drill's, cannot read it either.
  const reader = project({ plugins: { files: { builtin: "files", root: app.folder } } });
  const read = await reader.logos("call", "read_file", JSON.stringify({ path: file }));
  expectFailure(read, 1, /Logos's own data/);
});

test.runIf(long && hasNats)("in a cluster, only a pinned server is signed in to", async () => {
  const { url } = await oauthServer();
  const mcpServers = { desk: { url, machine: "a" }, far: { url, machine: "b" }, loose: { url } };
  const app = machine("a", await deployment(), { mcpServers });
  const logos = await app.connect();
  expectFailure(await app.logos("login", "loose"), 2, /"loose" needs a "machine"/);
  expectFailure(await app.logos("login", "far"), 2, /runs on the machine "b"/);
  await login(app, "desk");
  expect(textOf(await logos.call("desk__mail"))).toBe("mail done");
});
