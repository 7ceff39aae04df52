import { once } from "node:events";
import { request } from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { chromiumPath, launchChromium } from "../../bench/chromium.ts";
import { sharedByFile } from "./per-file.ts";
import { hasProgram } from "./programs.ts";

export const inBrowser = test.skipIf(!hasProgram("chromium", chromiumPath));

const sharedBrowser = sharedByFile(launchChromium, (browser) => browser.close());

/** Starts `logos inspect`, and returns the command with the address of its page. */
export async function inspect(app, ...args) {
  const command = app.spawn(["inspect", "--json", ...args]);
  return { ...command, url: JSON.parse(await command.waitForOutput("stdout", "\n")).url };
}

/** Returns the status of a GET, which with `upgrade` asks for a WebSocket. */
export async function statusOf(url, headers?, upgrade?) {
  const handshake = {
    connection: "upgrade",
    upgrade: "websocket",
    "sec-websocket-version": "13",
    "sec-websocket-key": Buffer.alloc(16).toString("base64"),
  };
  const sent = request(url, { headers: { ...(upgrade && handshake), ...headers } }).end();
  const [response] = await Promise.race([once(sent, "response"), once(sent, "upgrade")]);
  response.socket.destroy();
  return response.statusCode;
}

/** Opens a page. The test fails if the page throws, breaks its security policy, or calls another host. */
export async function open(url, hash = "", options = {}) {
  const page = await (await sharedBrowser()).newPage(options);
  const faults = [];
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => /Security Policy/.test(line.text()) && faults.push(line.text()));
  page.on("request", (request) => {
    if (new URL(request.url()).origin !== new URL(url).origin) faults.push(request.url());
  });
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await page.goto(url + hash);
  return Object.assign(page, {
    /** Polls the text of all the elements that match `selector`. */
    expectText: (selector) =>
      expect.poll(async () => (await page.locator(selector).allTextContents()).join("\n"), {
        interval: 50,
      }),
    button: (name) => page.getByRole("button", { name, exact: true }),
    link: (name) => page.getByRole("link", { name, exact: true }),
    async prompt(text) {
      await page.getByLabel("Prompt").fill(text);
      await page.keyboard.press("Enter");
    },
  });
}
