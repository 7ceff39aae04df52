import { once } from "node:events";
import { createServer, request as forward } from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { textOf } from "../support/mcp.ts";
import { mockServer } from "../support/mcp-mock.ts";
import { callingModel, failure, fixture, makeCalls, project } from "../support/project.ts";

const verbatim = (...args) => ({
  command: process.execPath,
  args: [fixture("mcp-verbatim.mjs"), "stdio", ...args],
});
const answer = (body) => `{"jsonrpc":"2.0","id":ID,${body}}`;
const text = (words) => `{"content":[{"type":"text","text":"${words}"}]}`;
const content = (words) => ({ content: [{ type: "text", text: words }] });

const taken = [
  [answer('"result":{"content":[],"_meta":null}'), { content: [] }],
  [answer(`"result":${text("a")},"error":null`), content("a")],
  [answer(`"result":${text("a")},"error":{"code":0,"message":""}`), content("a")],
  [answer('"result":null'), { content: [] }],
  [answer(`"result":${text("caf\u00e9")}`), content("caf\ufffd")],
  [`{"jsonrpc":"2.0","id":"ID","result":${text("a")}}`, content("a")],
  [`{"id":ID,"result":${text("a")}}`, content("a")],
  [`[${answer(`"result":${text("a")}`)}]`, content("a")],
  [
    answer('"result":{"structuredContent":{"n":[NaN,-Infinity,8123456789012345679,1.5]}}'),
    { content: [], structuredContent: { n: ["NaN", "-Infinity", "8123456789012345679", 1.5] } },
  ],
];

const huge = { fill: "x", times: 34 * 2 ** 20 };
const refused = [
  [{ say: answer('"error":"no such colour"') }, "tool_failed", /no such colour/],
  [{ say: answer(`"result":${text('a"b')}`) }, "outcome_unknown", /not valid JSON/],
  [{ say: '{"result":{"content":[{"type":"te' }, "outcome_unknown", /not valid JSON/],
  [{ say: answer('"result":{"a":FILL'), fill: "[", times: 1e6 }, "tool_failed", /100 levels/],
  [
    { say: answer('"result":{"a":[FILL'), fill: '"",', times: 3e6 },
    "tool_failed",
    /2000000 values/,
  ],
  [{ say: answer(`"result":${text("FILL")}`), ...huge }, "tool_failed", /16 MiB/],
  [{ say: `{"result":${text("FILL")},"jsonrpc":"2.0","id":ID}`, ...huge }, "tool_failed", /16 MiB/],
];

test("on every transport an odd answer is taken, or fails its own call at once", async () => {
  const waiting = [];
  const remote = await mockServer(({ args, answer }) =>
    args.held ? waiting.push(answer) : answer(),
  );
  const mcpServers = {
    stdio: verbatim(),
    json: { url: `${remote.origin}/json?key=a@b` },
    stream: { url: `${remote.origin}/stream` },
    sse: { url: `${remote.origin}/sse` },
  };
  const app = project({ model: callingModel, mcpServers });
  const logos = await app.start();
  for (const name of Object.keys(mcpServers)) {
    for (const [say, result] of taken)
      expect(await logos.call(`${name}__pay`, { say }), `${name} ${say}`).toEqual(result);
    // A long integer goes back as a number where the schema wants one, and nowhere else.
    const id = "8123456789012345679";
    const { content: echoed } = await logos.call(`${name}__pay`, { echo: true, n: id, memo: id });
    expect(echoed[0].text).toContain(`"n":${id},"memo":"${id}"`);
    for (const [args, code, reason] of refused) {
      const error = await failure(logos.call(`${name}__pay`, args, { timeoutMs: 20_000 }));
      expect([error.code, error.message], name).toEqual([code, expect.stringMatching(reason)]);
    }
  }

  // The older transport has one stream for all answers.
  const beside = logos.call("sse__pay", { held: true });
  await expect.poll(() => waiting).toHaveLength(1);
  await failure(logos.call("sse__look", refused.at(-1)[0]));
  waiting[0]();
  expect(textOf(await beside)).toBe("done");

  const { results } = await makeCalls(logos.session("s"), [
    "stdio__look",
    { say: taken.at(-1)[0] },
  ]);
  expect(results[0]).toContain("8123456789012345679");
  const [{ tools }] = app.entries("s", "context");
  expect(tools[0].input.properties.n.maximum).toBe(2 ** 63);
  expect((await app.processes()).filter(({ restarts }) => restarts > 0)).toEqual([]);
});

test("a refusal over HTTP says only what is certain, and no outward call is sent twice", async () => {
  let sends = 0;
  const remote = await mockServer(({ id, args, answer, request, response }) => {
    sends += 1;
    if (!args.status) return answer();
    const body = (args.body ?? "").replace("ID", id).replace("KEY", request.headers["x-key"]);
    response.writeHead(args.status, { location: "/json" }).end(body);
  });
  const mcpServers = {
    far: { url: `${remote.origin}/moved`, headers: { "X-Key": "sk-made-up-012345" } },
    modern: verbatim("modern"),
  };
  const logos = await project({ mcpServers }).start();
  const refusal = async (status, body?) => {
    sends = 0;
    const error = await failure(logos.call("far__pay", { status, body }));
    expect(sends, `${status}`).toBe(1);
    return `${error.code}: ${error.message}`;
  };
  expect(textOf(await logos.call("far__pay"))).toBe("done");
  for (const status of [200, 202, 307, 400, 403, 404, 408, 421, 429, 499, 502])
    expect(await refusal(status, "<p>session</p>")).toMatch(/^outcome_unknown/);
  expect(await refusal(401, "KEY has expired")).toMatch(
    /^tool_failed.*401 \(\$\{X-Key\} has expired\).*did not run/,
  );
  expect(await refusal(400, answer('"error":{"code":-32602,"message":"KEY: bad date"}'))).toBe(
    "tool_failed: far__pay failed: ${X-Key}: bad date",
  );
  expect((await refusal(409, "x".repeat(1e6))).length).toBeLessThan(1000);

  // This server refuses `initialize` with an error that does not name the newer protocol.
  expect(textOf(await logos.call("modern__pay"))).toBe("done");
});

test("a server is reached through the proxy that the variables name", async () => {
  const remote = await mockServer(({ answer }) => answer());
  const hosts = new Set();
  const proxy = createServer((request, response) => {
    const { url, method, headers } = request;
    hosts.add(new URL(url).host);
    const onward = forward(remote.origin + new URL(url).pathname, { method, headers }, (reply) =>
      reply.pipe(response.writeHead(reply.statusCode, reply.headers)),
    );
    request.pipe(onward.on("error", () => response.destroy()));
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => proxy.close().closeAllConnections());
  const app = project({ mcpServers: { far: { url: "http://desk.invalid/json" } } });
  const env = { http_proxy: `http://127.0.0.1:${proxy.address().port}` };
  const { stdout, stderr } = await app.spawn(["call", "far__pay"], { env }).done;
  expect(stdout, stderr).toContain("done");
  expect([...hosts]).toEqual(["desk.invalid"]);
});
