import { once } from "node:events";
import { createServer } from "node:http";
import { connect as dial } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { modelOnLoopback } from "../support/model-client.ts";
import { textReply } from "../support/model-server.ts";
import { project } from "../support/project.ts";

const { server } = await modelOnLoopback();
const { baseUrl } = server.model();
const { host, port } = new URL(baseUrl);

/**
 * Starts a proxy on loopback that sends everything to the test's provider, whatever host was asked
 * for.
 */
async function startProxy({ refuses = false } = {}) {
  const asked = [];
  const proxy = createServer((request, response) => {
    asked.push(`${request.method} ${request.url} ${request.headers["proxy-authorization"]}`);
    textReply("Forwarded.")(response);
  });
  proxy.on("connect", (request, client) => {
    asked.push(`CONNECT ${request.url}`);
    client.on("error", () => {});
    if (refuses) return client.end("HTTP/1.1 403 Forbidden\r\n\r\n");
    const upstream = dial(port, "127.0.0.1").on("error", () => {});
    client.write("HTTP/1.1 200 OK\r\n\r\n");
    client.pipe(upstream).pipe(client);
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => proxy.close().closeAllConnections());
  return { asked, address: `127.0.0.1:${proxy.address().port}` };
}

test("a proxy in .env is used by the model node, for a module's model too", async () => {
  const { asked, address } = await startProxy();
  const own = `import { createOpenAICompatible } from ${JSON.stringify(import.meta.resolve("@ai-sdk/openai-compatible"))};
    export default createOpenAICompatible({ name: "own", baseURL: "${baseUrl}" })("m");`;
  const files = { ".env": `http_proxy=${address}\nno_proxy=none\n`, "own.js": own };
  server.replyWith(textReply("Tunnelled."));
  const app = project({ model: { provider: "module", path: "own.js" } }, files);
  expect((await app.json("run", "Go")).text).toBe("Tunnelled.");
  expect(asked).toEqual([`CONNECT ${host}`]);
});
