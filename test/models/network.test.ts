import { expect, test } from "vitest";
import { modelOnLoopback } from "../support/model-client.ts";
import { textReply } from "../support/model-server.ts";
import { project } from "../support/project.ts";
import { startProxy } from "../support/proxy.ts";

const { server } = await modelOnLoopback();
const { baseUrl } = server.model();
const { host, port } = new URL(baseUrl);

test("a proxy in .env is used by the model node, for a module's model too", async () => {
  const { asked, address } = await startProxy(port);
  const own = `import { createOpenAICompatible } from ${JSON.stringify(import.meta.resolve("@ai-sdk/openai-compatible"))};
    export default createOpenAICompatible({ name: "own", baseURL: "${baseUrl}" })("m");`;
  const files = { ".env": `http_proxy=${address}\nno_proxy=none\n`, "own.js": own };
  server.replyWith(textReply("Tunnelled."));
  const app = project({ model: { provider: "module", path: "own.js" } }, files);
  expect((await app.json("run", "Go")).text).toBe("Tunnelled.");
  expect(asked).toEqual([`CONNECT ${host}`]);
});
