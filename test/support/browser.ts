import { afterAll, expect, onTestFinished, test } from "vitest";
import { chromiumPath, launchChromium } from "../../bench/chromium.ts";

if (!chromiumPath && !process.env.CI) {
  process.stderr.write(
    "Skipping the visualizer's tests. On Debian: sudo apt-get install chromium\n",
  );
}
export const inBrowser = test.skipIf(!chromiumPath && !process.env.CI);

let browser;
afterAll(async () => (await browser)?.close());

export async function inspect(app, ...args) {
  const command = app.spawn(["inspect", "--json", ...args]);
  return { ...command, url: JSON.parse(await command.says("stdout", "\n")).url };
}

/** The test fails if the page throws, breaks its own policy, or asks anyone else for anything. */
export async function open(url, hash = "") {
  browser ??= launchChromium();
  const page = await (await browser).newPage();
  const faults = [];
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (said) => /Security Policy/.test(said.text()) && faults.push(said.text()));
  page.on("request", (request) => {
    if (new URL(request.url()).host !== new URL(url).host) faults.push(request.url());
  });
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await page.goto(url + hash);
  return Object.assign(page, {
    /** The text of all that match, as it comes to be. */
    expectText: (selector) =>
      expect.poll(async () => (await page.locator(selector).allTextContents()).join("\n")),
    button: (name) => page.getByRole("button", { name, exact: true }),
    link: (name) => page.getByRole("link", { name, exact: true }),
    async prompt(text) {
      await page.getByLabel("Prompt").fill(text);
      await page.keyboard.press("Enter");
    },
  });
}
