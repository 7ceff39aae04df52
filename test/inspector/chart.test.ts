// The statechart view explains each step, and stays usable on a large chart.
import { expect } from "vitest";
import { inBrowser, inspect, open } from "../support/browser.ts";
import { project } from "../support/project.ts";

const shownStep = '.step[aria-current="true"]';
const takenArrows = (page) =>
  expect.poll(() =>
    page
      .locator(".label.taken")
      .evaluateAll((all) => all.map(({ dataset: { from, to } }) => `${from} ${to}`).sort()),
  );

inBrowser(
  "five clicks show which check failed in a rollout, which transition followed, and what was put back",
  async () => {
    const app = project();
    await app.logos("init", "--example", "rollout");
    const session = (await app.start()).session("r");
    await session.prompt("2.0");
    app.write("servers/web-01/sick", "");
    await session.send({ type: "approve", by: "ops" }).catch(() => {});
    await session.resume().catch(() => {});

    const page = await open((await inspect(app)).url);
    await page.expectText(".failures .why").toBe("probe failed: web-01 is not healthy");
    await page.link("Statechart").click();
    await page.button("Fit all").click();
    await page.getByRole("button", { name: "When rollingBack was entered" }).click();
    await page
      .expectText(`${shownStep} :is(.cause, li)`)
      .toBe("probe failed: web-01 is not healthy\nreleasing → rollingBack logos.abort");
    await takenArrows(page).toEqual(["releasing rollingBack"]);
    await page.expectText(".label.taken .on").toBe("logos.abort");
    await page.button("… show all").last().click();
    const undone = await page
      .locator('.step:has-text("undo ended") .cause:has-text("Show less")')
      .textContent();
    const putBack = [...undone.matchAll(/^install \{"server":"([\w-]+)".*reversed/gm)].map(
      ([, server]) => server,
    );
    expect(putBack).toContain("web-01");
    const upgraded = app
      .entries("fleet", "finished", "plugin")
      .filter(({ tool, failed }) => tool === "install" && !failed);
    expect(new Set(putBack).size).toBe(upgraded.length);

    await page.keyboard.press("l");
    await page.keyboard.press("3");
    await page.expectText(".tree strong").toMatch(/^web-01\nweb-02\nweb-03\n/);
    await page.locator(".tree a").first().click();
    await page.expectText("header.bar h2").toBe("web-01");
    await page.expectText(".tree li:first-child .badge").toBe("↶ undone");
    await page
      .expectText(".stage .banner")
      .toMatch(/has taken back:.*\ninstall \{"server":"web-01"/s);
  },
);

inBrowser(
  "a step shows each transition that it passed through, as logos log does, on a chart of over 100 states",
  async () => {
    const chart = `import { assign, raise, setup } from "xstate";
    const phase = (n) => ({ initial: "s0", states: Object.fromEntries([...Array(9).keys()].map((s) =>
      ["s" + s, { tags: "idle", on: { prompt: s < 8 ? "s" + (s + 1) : "#m.phase" + ((n + 1) % 10) } }])) });
    export default { machine: setup({ guards: { isHigh: ({ context }) => context.level > 1 } }).createMachine({
      id: "m", context: { level: 0 }, initial: "ready", states: {
        ready: { tags: "idle", on: { prompt: { target: "judging", actions: assign({ level: 2 }) } } },
        judging: { always: [{ guard: "isHigh", target: "alarm" }, "ready"] },
        alarm: { entry: raise({ type: "escalate" }), on: { escalate: "phase0" } },
        ...Object.fromEntries([...Array(10).keys()].map((n) => ["phase" + n, phase(n)])),
      } }) };`;
    const app = project({ agent: "chart.mjs" }, { "chart.mjs": chart });
    const logos = await app.start();
    const session = logos.session("s");
    await session.prompt("Go");
    expect((await app.logos("log", "s", "--steps")).stdout.replace(/\n +/g, "\n")).toContain(
      [
        "prompt",
        "ready → judging, on prompt",
        "judging → alarm, always [isHigh]",
        "alarm → phase0, on raised escalate",
        "level: unset → 2",
      ].join("\n"),
    );

    const page = await open((await inspect(app)).url, "#/chart/session:s");
    await page
      .expectText(`${shownStep} li`)
      .toBe(
        "ready → judging prompt\njudging → alarm always [isHigh]\nalarm → phase0 raised escalate",
      );
    await takenArrows(page).toEqual(["alarm phase0", "judging alarm", "ready judging"]);
    const drawnStates = () => expect.poll(() => page.locator(".state:not(.root)").count());
    await drawnStates().toBe(3 + 10 + 9);

    /** Whether the active state is in the window, with a name that is large enough to read. */
    const isLegible = (path) =>
      expect.poll(async () => {
        const [frame, name] = await Promise.all(
          [".drawing", `.current.leaf[data-path="${path}"] .name`].map((each) =>
            page.locator(each).boundingBox(),
          ),
        );
        return (
          !!name &&
          name.height >= 8 &&
          name.y > frame.y &&
          name.y < frame.y + frame.height &&
          name.x > frame.x &&
          name.x < frame.x + frame.width
        );
      });
    await isLegible("phase0.s0").toBe(true);
    for (let n = 0; n < 67; n += 1) await session.prompt("On");
    await isLegible("phase7.s4").toBe(true);

    // Another session's events are not among the steps.
    await logos.session("other").prompt("Go");
    await page.keyboard.press(",");
    await page.waitForURL(/at=/);
    await page.keyboard.press(",");
    await page.expectText("[data-state]").toBe("phase7.s3");
    await page.keyboard.press(".");
    await page.expectText("[data-state]").toBe("phase7.s4");

    await page.button("Fold phase7").dispatchEvent("click");
    await drawnStates().toBe(13);
    await page.button("Fold inactive").click();
    await drawnStates().toBe(103);
    await isLegible("phase7.s4").toBe(true);
    const place = () => page.locator(".current.leaf .name").boundingBox();
    const before = await place();
    await page.mouse.move(40, 300);
    await page.mouse.down();
    await page.mouse.move(90, 300);
    await page.mouse.up();
    await page.button("Zoom in").click();
    const after = await place();
    expect([after.x !== before.x, after.width > 1.2 * before.width]).toEqual([true, true]);
    await page.button("When judging was entered").dispatchEvent("click");
    await page.expectText("[data-state]").toBe("phase0.s0");
  },
);
