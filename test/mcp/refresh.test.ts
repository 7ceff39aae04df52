import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readdirSync, readFileSync, rmdirSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { long } from "../support/long.ts";
import { textOf } from "../support/mcp.ts";
import { beginLogin, login, oauthServer } from "../support/oauth-server.ts";
import { failure, fixture, project } from "../support/project.ts";

async function signedIn() {
  const remote = await oauthServer();
  const app = project({ mcpServers: { desk: { url: remote.url, maxRestarts: 3 } } });
  await login(app, "desk");
  const folder = join(app.home, "sign-ins/desk");
  const file = join(
    folder,
    readdirSync(folder).find((name) => name.endsWith(".json")),
  );
  const logos = await app.start();
  const mail = async () => textOf(await logos.call("desk__mail"));
  const refreshApart = (...fatal) => {
    const child = spawn(process.execPath, [fixture("mcp-refresh.mjs"), file, remote.url, ...fatal]);
    onTestFinished(() => child.kill("SIGKILL"));
    return { began: once(child.stdout, "data"), exited: once(child, "exit") };
  };
  return { remote, app, logos, mail, file, refreshApart };
}

/** Holds the next refresh at this point. Resolves, once it is there, to the function that lets it go. */
function hold(remote, point) {
  return new Promise((reached) => {
    remote[point] = () => {
      remote[point] = undefined;
      return new Promise(reached);
    };
  });
}

test("a bridge that is killed in a refresh keeps the sign-in, and its call runs once", async () => {
  const { remote, app, mail, file } = await signedIn();
  /** Leaves a token that is due, so that the next call begins with a refresh. */
  const makeDue = async () => {
    remote.lifeSeconds = 1e-6;
    remote.expireAccess();
    await mail();
    remote.lifeSeconds = 3600;
    remote.runs.length = 0;
  };
  const killAt = async (point) => {
    await makeDue();
    const [before, held] = [readFileSync(file, "utf8"), hold(remote, point)];
    const calling = mail().catch((error) => error.message);
    await held;
    await app.kill("desk");
    return { before, outcome: await calling };
  };

  expect((await killAt("beforeRotation")).outcome).toBe("mail done");
  expect(remote.runs).toEqual(["mail"]);
  remote.hasGrace = true;
  expect((await killAt("afterRotation")).outcome).toBe("mail done");
  expect(remote.runs).toEqual(["mail"]);

  // With no grace, only the killed process was ever sent a refresh token that works.
  remote.hasGrace = false;
  const { before, outcome } = await killAt("afterRotation");
  expect(outcome).toContain("`logos login desk`");
  expect([readFileSync(file, "utf8"), remote.runs]).toEqual([before, []]);
});

test.runIf(long)(
  "a kill at each change to the disk, or a disk that takes no write, loses nothing",
  async () => {
    const { remote, mail, file, refreshApart } = await signedIn();
    let kills = 0;
    while ((await refreshApart(String(kills + 1)).exited)[1] === "SIGKILL") {
      kills += 1;
      remote.expireAccess();
      expect(await mail(), `change ${kills}`).toBe("mail done");
    }
    expect(kills).toBe(4);

    remote.hasGrace = true;
    expect((await refreshApart("torn").exited)[1]).toBe("SIGKILL");
    remote.expireAccess();
    expect(await mail()).toBe("mail done");

    const { refreshes } = remote;
    mkdirSync(`${file}.new`);
    remote.expireAccess();
    expect((await failure(mail())).message).toMatch(/EISDIR.*did not run/);
    expect(remote.refreshes).toBe(refreshes);
    rmdirSync(`${file}.new`);
    expect(await mail()).toBe("mail done");
  },
);

test("processes that refresh together spend the token once, and a login is not overwritten", async () => {
  const { remote, app, logos, mail, file, refreshApart } = await signedIn();
  remote.expireAccess();
  let held = hold(remote, "afterRotation");
  const calls = [mail(), mail(), mail()];
  let release = await held;
  const rival = refreshApart();
  await rival.began;
  const swapping = logos.swap("desk");
  release();
  expect(await Promise.all(calls)).toEqual(["mail done", "mail done", "mail done"]);
  await swapping;
  expect([await rival.exited, remote.refreshes, remote.runs.length]).toEqual([[0, null], 1, 3]);

  const { redirect, done } = await beginLogin(app, "desk");
  remote.expireAccess();
  held = hold(remote, "afterRotation");
  const calling = mail();
  release = await held;
  const issued = remote.issued.length;
  await fetch(redirect);
  await expect.poll(() => remote.issued.length).toBeGreaterThan(issued);
  release();
  expect([await calling, (await done).code]).toEqual(["mail done", 0]);
  expect(readFileSync(file, "utf8")).toContain(remote.issued[issued]);
});

test.runIf(long)("a refresh outlasts the call that began it", async () => {
  const { remote, logos, mail } = await signedIn();
  remote.expireAccess();
  const [held, cancel] = [hold(remote, "afterRotation"), new AbortController()];
  const calling = failure(logos.call("desk__mail", {}, { signal: cancel.signal }));
  const release = await held;
  cancel.abort();
  await calling;
  const restarting = logos.restart("desk");
  release();
  await restarting;
  expect([await mail(), remote.refreshes]).toEqual(["mail done", 1]);
});
